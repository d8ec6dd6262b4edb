"""What the releases saved opens whole and resumes, though defaults have changed since."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import released_sweeps

import sfpjax as sfp

HERE = Path(__file__).parent
SAMPLES = sorted(folder.relative_to(HERE).as_posix() for folder in HERE.glob("checkpoints-*-release/*"))


def assert_holds(runs, chunk):
    stored = {name.removeprefix("measure_"): column for name, column in np.load(chunk).items()}
    numbers = stored.pop("runs")
    for name in stored.keys() - {"header", "tol"} | stored.keys() & set(runs):
        column = runs[name].values.reshape(runs.status.size, *stored[name].shape[1:])
        np.testing.assert_array_equal(column[numbers], stored[name], strict=True)


@pytest.mark.slow
@pytest.mark.sample("*first*/auto", "*/basins", "*/default_tolerance", "*/schedule", "*/own_method*", "*/with_side*")
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_finished_sweep_opens_whole_and_a_partial_one_resumes(tmp_path, sample):
    shutil.copytree(HERE / sample, tmp_path, dirs_exist_ok=True)
    chunks, sweep = sorted(tmp_path.glob("chunk-*")), getattr(released_sweeps, Path(sample).name)
    finished = sweep(tmp_path)
    assert sorted(tmp_path.glob("chunk-*")) == chunks
    for chunk in chunks:
        assert_holds(finished, chunk)
        if "tol" in finished.attrs and "tol" in (stored := np.load(chunk)):
            assert (stored["tol"] == finished.tol).all()

    chunks.pop().unlink()
    resumed = sweep(tmp_path)
    for chunk in chunks:
        assert_holds(resumed, chunk)
    assert set(resumed) == set(finished)
    np.testing.assert_array_equal(resumed.status, finished.status)
    assert (resumed.status == sfp.Status.FEASIBLE).any()
    assert sweep(tmp_path).identical(resumed)


@pytest.mark.slow
@pytest.mark.sample("*/schedule-*", "*/with_side*")
@pytest.mark.parametrize(
    ("sample", "change"),
    [
        ("checkpoints-first-release/auto_with_a_function", {"radius": 1.0}),
        ("checkpoints-first-release/schedule", {"gamma": 0.7}),
        ("checkpoints-second-release/with_side_effects", {"gamma": 0.7}),
    ],
)
def test_another_function_is_still_refused(tmp_path, sample, change):
    shutil.copytree(HERE / sample, tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="belongs to another sweep"):
        getattr(released_sweeps, Path(sample).name)(tmp_path, **change)
