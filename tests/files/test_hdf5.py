"""HDF5 and NetCDF files."""

import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray

from sfpjax._files import read_array

M = np.array([[1.5, 2, 0], [3, 4.25, -1]])


@pytest.mark.parametrize("block", [0, 2048])
def test_datasets_by_path(tmp_path, block):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w", userblock_size=block) as file:
        file.create_dataset("exchange/data", data=M.astype(">f4"), compression="gzip")
        file["title"] = "a scan"
        file["alias"] = h5py.SoftLink("/exchange")
    for name in (None, "exchange/data", "/exchange/data", "Exchange/Data", "alias/data"):
        np.testing.assert_array_equal(read_array(path, name), M.astype("f4"), strict=True)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (None, "the choices are group/a, group/b, huge"),
        ("group", "name one of its arrays: group/a, group/b"),
        ("group/c", "Did you mean"),
        ("title", "text"),
        ("huge", "over the limit"),
        ("unwritten", "never written"),
        ("elsewhere/a", "another file"),
    ],
)
def test_faults(tmp_path, name, message):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/a"], file["group/b"], file["title"] = M, M, "words"
        file["elsewhere"] = h5py.ExternalLink("b.h5", "/")
        file.create_dataset("huge", (10**6, 10**6), float, chunks=(8, 8))
        file.create_dataset("unwritten", (2,), float)
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / "a.h5", name)


def test_a_sparse_group(tmp_path):
    matrix = scipy.sparse.csc_array(M)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for part in ("data", "indices", "indptr"):
            file[f"X/{part}"] = getattr(matrix, part)
        file["X"].attrs.update({"encoding-type": "csc_matrix", "shape": M.shape})
    np.testing.assert_array_equal(read_array(tmp_path / "a.h5").toarray(), M)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_is_unpacked_and_a_fill_value_is_missing(tmp_path, engine):
    path, packed = tmp_path / "a.nc", {"dtype": "i2", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -999}
    dataset = xarray.Dataset({"A": (("y", "x"), M)}, {"y": [5.0, 6.0]})
    for encoding in ({}, packed):
        dataset.to_netcdf(path, engine=engine, encoding={"A": encoding})
        np.testing.assert_array_equal(read_array(path), M, strict=True)
    assert read_array(path, "y").tolist() == [5, 6]
    dataset.where(dataset.A != 3).to_netcdf(path, engine=engine, encoding={"A": packed})
    with pytest.raises(ValueError, match=r"entry \(2, 1\).*missing"):
        read_array(path, "A")


def test_netcdfs_default_fill_is_missing_only_in_netcdf(tmp_path):
    values = np.int16([1, -32767])
    xarray.DataArray(values).to_netcdf(tmp_path / "a.nc", engine="scipy")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["plain"] = values
        file.create_dataset("filled", data=values, fillvalue=-32767)
    assert read_array(tmp_path / "a.h5", "plain").tolist() == [1, -32767]
    for name, variable in ("a.nc", None), ("a.h5", "filled"):
        with pytest.raises(ValueError, match="missing"):
            read_array(tmp_path / name, variable)


def test_a_public_scan(data):
    with h5py.File(data / "tomography" / "tooth.h5") as file:
        np.testing.assert_array_equal(read_array(file.filename, "exchange/data"), file["exchange/data"])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_coordinates_of_any_kind_do_not_count_as_arrays(tmp_path, engine):
    coords = {"hour": [11, 12], "height": ("x", [1.0, 2, 3]), "x": ("x", [0.0, 1, 2], {"bounds": "edges"})}
    dataset = xarray.Dataset({"load": (("hour", "x"), M), "edges": (("x", "side"), np.ones((3, 2)))}, coords)
    dataset.sel(hour=12).assign_coords(other=("z", [1.0])).to_netcdf(tmp_path / "a.nc", engine=engine)
    np.testing.assert_array_equal(read_array(tmp_path / "a.nc"), M[1])
    assert read_array(tmp_path / "a.nc", "hour") == 12


def test_what_was_never_written_is_the_writers_fill_value_or_is_pointed_out(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("upper", (3,), "f8", fillvalue=np.inf)
        file.create_dataset("lower", (3,), "f8", fillvalue=0, chunks=(2,))[0] = 5
        file.create_dataset("half", (3,), "f8", chunks=(2,))[0] = 5
    assert read_array(path, "upper").tolist() == [np.inf] * 3
    assert read_array(path, "lower").tolist() == [5, 0, 0]
    with pytest.warns(UserWarning, match="1 of the 2 chunks of /half were never written"):
        assert read_array(path, "half").tolist() == [5, 0, 0]


def test_a_mark_for_missing_values_may_have_another_precision(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=np.float32([1, -999.9])).attrs["missing_value"] = -999.9
    with pytest.raises(ValueError, match=r"entry \(2\).*missing"):
        read_array(tmp_path / "a.h5")
