"""A user's mistake gets one line and the exit code 2, before any work."""

import sys
from pathlib import Path

import numpy as np
import pytest

import sfpjax as sfp


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("slove p.toml", "Did you mean 'solve'?"),
        ("solve", "PROBLEM"),
        ("solve p.toml --max_steps 3", "Did you mean --max-steps?"),
        ("solve p.toml --max-steps 2.5", "expected a whole number"),
        ("solve bejenar", "Did you mean 'bejenaru'?"),
        ("solve hu_1:sed=1", "Did you mean 'seed'?"),
        ("solve hu_1:m=-3", "m must be a whole number"),
        ("solve q.toml", "no such file; did you mean 'p.toml'?"),
        ("solve p.toml --Q space", "go with a matrix"),
        ("solve A.csv", "--Q ball"),
        ("solve A.csv --Q bal:0,1", "Did you mean 'ball'?"),
        ("solve A.csv --C point:b.csv --Q space", "C does not fit x"),
        ("solve p.toml --method Linearised", "Did you mean 'LinearizedDR'?"),
        ("solve p.toml --method LinearizedDR:theta=1,5", "write decimals with a point"),
        ("solve p.toml --method p.toml", "p.toml"),
        ("solve p.toml --nearest --method CQ", "drop --method"),
        ("solve p.toml --x0 1,2,3", "a start has 2 entries"),
        ("solve p.toml --x0 random:3", "gives 3 starts"),
        ("solve p.toml --x0 random:1,5,2", "in order"),
        ("solve p.toml --out x.xls", ".npy, .mat, .csv, .nc"),
        ("solve p.toml --out b.csv", "holds the problem's data"),
        ("solve p.toml --x0 r.csv --out r.csv", "give --out another name"),
        ("solve p.toml --method CQ:gamma=r.csv --out link.csv", "give --out another name"),
        ("sweep p.toml --grid Q.radius=r.csv --out r.csv", "give --out another name"),
        ("sweep p.toml --grid x0=link.csv --out hard.csv", "give --out another name"),
        ("basin p.toml --x0 r.csv --plot link.png", "give --plot another name"),
        ("compare p.toml --method CQ:gamma=r.csv --out r.csv", "give --out another name"),
        ("tune p.toml --method m.toml --out m.toml", "give --out another name"),
        ("tune p.toml --method Superiorized:CQ,objective=f.py:f --out t.toml", "objective is a function"),
        ("sweep p.toml --grid gamma=1 --out r.csv --plot link.png", "--out and --plot name the same file"),
        ("sweep p.toml --grid gamma=1 --out s.nc --checkpoint s.nc", "--out and --checkpoint name the same"),
        ("solve p.toml --out dangling.npy", "does not exist"),
        ("solve p.toml --x0 random:1,1j", "complex"),
        ("solve p.toml --method ArmijoCQ:max_trials=1j", "max_trials"),
        ("solve p.toml --plot no/x.png", "does not exist"),
        ("sweep p.toml --grid gamma", "KEY=VALUES"),
        ("sweep p.toml --grid gamma=", "found nothing"),
        ("sweep p.toml --grid gamma=0.1:0.1:0.9", "how many values"),
        ("sweep p.toml --grid gamma=0:1", "LOW:HIGH:COUNT"),
        ("sweep p.toml --grid gamma=0:1:5:log", "positive ends"),
        ("sweep p.toml --grid gamma=1 --grid gamma=2", "given twice"),
        ("sweep p.toml --grid x0=random:2 --x0 1", "starts once"),
        ("sweep p.toml --grid gamma=1 --keep-x", "--out runs.nc"),
        ("sweep p.toml --grid gamma=1 --scheduler ''", "needs an address"),
        ("basin p.toml --xlim 1", "LOW:HIGH"),
        ("basin p.toml --out .", "a folder"),
        ("compare p.toml", "Name the methods"),
        ("tune p.toml --method CQ --out p.toml", "holds the problem's data"),
        ("methods Polyac", "Did you mean 'Polyak'?"),
    ],
)
def test_mistakes(run, monkeypatch, command, message):
    for name in ("solve", "sweep", "basin_map", "compare", "tune"):
        monkeypatch.setattr(sfp, name, lambda *_, **__: pytest.fail("the work began"))
    Path("r.csv").write_text("0.25\n0.5\n")
    Path("f.py").write_text("def f(x): return x @ x")
    sfp.save_method("m.toml", sfp.methods.CQ())
    Path("hard.csv").hardlink_to("r.csv")
    for link, target in {"link.csv": "r.csv", "link.png": "r.csv", "dangling.npy": "no/x.npy"}.items():
        Path(link).symlink_to(target)
    before = {path: path.exists() and path.read_bytes() for path in Path().iterdir()}
    outcome = run(command)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err
    assert {path: path.exists() and path.read_bytes() for path in Path().iterdir()} == before


def test_the_librarys_refusals_are_passed_on(run):
    assert "Did you mean 'gamma'?" in run("sweep p.toml --method CQ --grid gama=1,2").err
    outcome = run("compare A.csv --Q box:0,1 --Q ball:0,1 --method TTP")
    assert outcome.code == 2
    assert "TTP takes one set" in outcome.err


def test_the_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "sfpjax[dask]" in run("sweep p.toml --grid gamma=1 --scheduler unused").err


@pytest.mark.parametrize("command", ["solve p.toml --method CQ", "compare p.toml --method CQ"])
@pytest.mark.parametrize(("slip", "kind"), [(len, TypeError), (lambda _: np.ones(2) + np.ones(3), ValueError)])
def test_a_fault_in_the_library_is_not_called_bad_input(run, monkeypatch, command, slip, kind):
    monkeypatch.setattr(sfp.methods.CQ, "prepare", lambda self, problem: slip(self))
    monkeypatch.setattr("sfpjax._tracing._compiled._kept", {})
    with pytest.raises(kind):  # Python then prints the traceback and exits with 1
        run(command)


def test_a_users_step_that_fails_only_inside_the_library_is_bad_input(run):
    Path("m.py").write_text("from sfpjax.methods import CQ\nclass Mine(CQ):\n    def step(self, state): return state")
    outcome = run("solve p.toml --method m.py:Mine")
    assert (outcome.code, outcome.err.count("\n")) == (2, 1)
