"""Finished work reaches the user, whatever becomes of one output."""

import os
import re
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

import sfpjax as sfp
from sfpjax._cli._tune import _FIGURES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "out"),
    [
        ("solve p.toml --method CQ --plot p.svg", "x.nc"),
        ("sweep p.toml --method CQ --grid gamma=0.1,0.2", "runs.csv"),
        ("compare p.toml --method CQ", "table.md"),
        ("tune p.toml --method CQ:0.1", "tuned.toml"),
    ],
)
def test_results_are_kept_under_other_names_if_no_file_can_be_replaced(run, monkeypatch, command, out):
    Path(out).write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr(
        sfp, "tune", lambda _, method, *__, **___: SimpleNamespace(method=method, **dict.fromkeys(_FIGURES))
    )
    monkeypatch.setattr(os, "replace", mock.Mock(side_effect=PermissionError(13, "Access is denied")))
    outcome = run(f"{command} --out {out} --json")
    kept = [Path(Path(name).name) for name in re.findall(r"kept in (.*)", outcome.err)]
    assert (outcome.code, Path(out).read_text(), outcome.json["sfpjax_format"]) == (2, "old", 1)
    assert [path.suffix for path in kept] == [Path(out).suffix] + [".svg"] * ("--plot" in command)
    assert set(Path().iterdir()) - before == set(kept)
    assert all(path.stat().st_size > 50 for path in kept)


def test_a_fault_in_a_plot_costs_neither_the_summary_nor_the_other_outputs(run, monkeypatch):
    monkeypatch.setattr(sfp.plot, "convergence", int)
    outcome = run("compare p.toml --method CQ --out t.md --plot c.png --profile p.png")
    assert (outcome.code, "Traceback" in outcome.err) == (1, True)
    assert outcome.out.endswith("wrote t.md, p.png\n")
    assert Path("t.md").exists() and Path("p.png").exists()
