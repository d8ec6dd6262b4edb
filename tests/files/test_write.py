"""Answers and sweeps, written out and read back."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray

from sfpjax._files import read_array
from sfpjax._files._write import ANSWER_SUFFIXES, check_output, write_answer, write_runs
from sfpjax._host import save


def read(path, name):
    if path.suffix == ".nc":
        return xarray.load_dataset(path, engine="h5netcdf")[name].values
    return read_array(path, name)


@pytest.mark.parametrize("suffix", ANSWER_SUFFIXES)
@pytest.mark.parametrize(("shape", "factor"), [((5,), 1), ((2, 3), 1), ((4,), 1 - 2j)])
def test_an_answer_reads_back_exactly(tmp_path, rng, suffix, shape, factor):
    x, path = factor * rng.normal(size=shape), tmp_path / f"x{suffix}"
    write_answer(path, x, {"status": "FEASIBLE"}, {})
    np.testing.assert_array_equal(read(path, "x" if suffix in (".mat", ".nc") else None).squeeze(), x)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", ANSWER_SUFFIXES)
def test_a_pair_reads_back_by_name(tmp_path, rng, suffix):
    x, y, path = rng.normal(size=2), rng.normal(size=3), tmp_path / f"w{suffix}"
    write_answer(path, (x, y), {}, {"certificate": np.ones(4)})
    np.testing.assert_array_equal(read(path, "x").ravel(), x)
    np.testing.assert_array_equal(read(path, "y").ravel(), y)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, *_, **__):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(scipy.io, "savemat", fill_the_disk)
    (path := tmp_path / "x.mat").write_text("old")
    with pytest.raises(OSError, match="No space"):
        write_answer(path, np.ones(2), {}, {})
    assert [one.read_text() for one in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions_and_is_private_until_then(tmp_path, mode):
    (path := tmp_path / "x.npy").touch()
    path.chmod(mode)
    save(path, lambda file: file.write_text(oct(file.stat().st_mode & 0o777)))
    assert (path.stat().st_mode & 0o777, path.read_text()) == (mode, "0o600")


def test_a_result_whose_folder_has_gone_is_kept_in_the_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(FileNotFoundError) as caught:
        write_answer(tmp_path / "gone" / "x.npy", np.ones(2), {}, {})
    (spare,) = tmp_path.iterdir()
    assert str(spare) in str(caught.value)
    np.testing.assert_array_equal(np.load(spare), np.ones(2))


def test_netcdf_is_written_and_read_while_no_lock_can_be_had(tmp_path, monkeypatch):
    fcntl, touch = pytest.importorskip("fcntl"), Path.touch
    with ExitStack() as held:

        def touch_and_lock(path, *mode):
            touch(path, *mode)
            fcntl.flock(held.enter_context(path.open("rb")), fcntl.LOCK_EX)

        monkeypatch.setattr(Path, "touch", touch_and_lock)
        write_answer(path := tmp_path / "x.nc", np.ones(2), {}, {})
        with pytest.raises(OSError, match="lock"):
            xarray.load_dataset(path, engine="h5netcdf")
        np.testing.assert_array_equal(read_array(path, "x"), np.ones(2))


@pytest.mark.parametrize("room", [100, 5000, 100_000])
def test_netcdf_on_a_full_disk_raises_and_leaves_nothing(tmp_path, room):
    resource = pytest.importorskip("resource")
    write_answer(path := tmp_path / "x.nc", np.ones(2), {}, {})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            write_answer(path, np.ones(10**5), {"status": "FEASIBLE"}, {"more": np.ones(9)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [read(one, "x").size for one in tmp_path.iterdir()] == [2]


def test_runs_as_netcdf_and_csv(tmp_path):
    dims = ("theta", "Q.radius")
    variables = {
        "steps": (dims, [[1, 2], [3, 4]]),
        "status": (dims, [[0, 0], [2, 3]]),
        "x": ((*dims, "x_0"), np.ones((2, 2, 3))),
    }
    runs = xarray.Dataset(variables, {"theta": [0.5, 1.5], "Q.radius": [7, 8]}, {"method": "CQ", "tol": 0.1})
    write_runs(tmp_path / "r.nc", runs)
    xarray.testing.assert_identical(xarray.load_dataset(tmp_path / "r.nc"), runs.assign_attrs(sfpjax_format=1))
    write_runs(tmp_path / "r.csv", runs)
    assert pd.read_csv(tmp_path / "r.csv").iloc[2].to_dict() == {"theta": 1.5, "Q.radius": 7, "steps": 3, "status": 2}


@pytest.mark.parametrize(
    ("name", "message"), [("", "a folder"), ("x.xls", "end the name with"), ("no/x.npy", "does not exist")]
)
def test_outputs_are_checked_without_being_touched(tmp_path, name, message):
    with pytest.raises((ValueError, OSError), match=message):
        check_output(tmp_path / name, ANSWER_SUFFIXES)
    check_output(tmp_path / "x.NPY", ANSWER_SUFFIXES)
    assert not list(tmp_path.iterdir())
