"""What the second release wrote into `second-release` is still read, and still written. Never regenerate it."""

import json
from pathlib import Path

import equinox as eqx
import numpy as np
import xarray as xr

import sfpjax as sfp
from sfpjax._cli import main
from sfpjax.methods import CQ, Anchored, Inertial

SAMPLES = Path(__file__).with_name("second-release")


def test_its_method_file_is_read():
    assert eqx.tree_equal(
        sfp.load_method(SAMPLES / "method.toml"), Inertial(Anchored(CQ([0.1, 0.2]), weight=0.25), 0.3)
    )


def test_its_sweep_is_ranked():
    assert sfp.best(xr.load_dataset(SAMPLES / "sweep.nc")) == {"gamma": 0.03}


def test_its_answer_is_a_start_and_todays_has_all_its_fields(tmp_path, capsys):
    problem = ["[[1,2],[3,4]]", "--C", "box:0,inf", "--Q", "ball:[3,7],0.1"]
    main(["solve", *problem, "--x0", f"{SAMPLES / 'answer.nc'}:x", "--out", str(tmp_path / "x.nc"), "--json"])
    now, then = json.loads(capsys.readouterr().out), json.loads((SAMPLES / "answer.json").read_text())
    assert now.keys() >= then.keys()
    assert (now["status"], now["steps"]) == ("FEASIBLE", 0)
    np.testing.assert_array_equal(now["x"], then["x"])
    new, old = xr.load_dataset(tmp_path / "x.nc"), xr.load_dataset(SAMPLES / "answer.nc")
    assert {*new.variables, *new.attrs} >= {*old.variables, *old.attrs}
