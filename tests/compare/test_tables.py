import csv
import io
import re
from xml.etree import ElementTree

import pytest

from sfpjax import Comparison, Status
from sfpjax._compare._comparison import Row


def table(*labels, start=""):
    rows = (Row(label, start, 1200, 2400, 0.0123456789, 0.5, 3.21e-7, Status.FEASIBLE) for label in labels)
    return Comparison(tuple(rows), "residual", "residual", 1e-6)


def test_markdown():
    assert table("CQ").to_markdown().splitlines() == [
        "| Method | Steps | Applications | Time (s) | Compile (s) | Residual | Status   |",
        "| ------ | ----: | -----------: | -------: | ----------: | -------: | -------- |",
        "| CQ     | 1,200 |        2,400 |  0.01235 |        0.50 |  3.2e-07 | FEASIBLE |",
    ]


def test_a_label_is_plain_text_in_markdown():
    line = table("a|b\n*c* <i> [d](e) \\").to_markdown().splitlines()[-1]
    assert line.startswith(r"| a\|b \*c\* \<i\> \[d\](e) \\ |")


def test_a_label_is_plain_text_in_latex():
    lines = table(r"[1] 50% a_b & \input{x} $γ^2", start="#1").to_latex(columns=["steps"]).splitlines()
    assert (lines[0], lines[-1]) == (r"\begin{tabular}{llr}", r"\end{tabular}")
    start, label, *rest = (cell.strip() for cell in re.split(r"(?<!\\)&", lines[4]))
    assert (start, rest) == (r"\#1", [r"$1{,}200$ \\"])
    label = re.fullmatch(r"\\parbox.*\\raggedright (.*)\\strut}", label)[1]
    assert label == r"{[}1{]} 50\% a\_b \& \textbackslash{}input\{x\} \$$\gamma$\textasciicircum{}2"


@pytest.mark.parametrize("name", ["note", "solved", "status"])
def test_a_measure_may_share_its_name_with_another_column(name):
    comparison = Comparison((table("CQ").rows[0]._replace(measures={name: 7.25}),), None, None, None)
    assert all(text in comparison.to_latex() for text in (name, "7.25", "FEASIBLE"))
    assert all(text in comparison.summary().to_latex() for text in (name, "7.25", "1/1"))


def test_a_label_is_plain_text_in_a_notebook_and_at_a_terminal():
    cells = ElementTree.fromstring(table("<b>a & b</b>")._repr_html_()).findall("tbody/tr/td")
    assert [cell.text for cell in cells[:2]] == ["<b>a & b</b>", "1,200"]
    assert "\x1b" not in repr(table("\x1b[2Jclear"))


@pytest.mark.parametrize("label", ["=1+1", "+1", "-1", "@SUM(A1)", "  =1", "\t=1", "\r=1"])
def test_csv_holds_no_formula(label):
    (row,) = csv.DictReader(io.StringIO(table(label, start=label).to_csv()))
    assert row["method"][0] == row["start"][0] == "'"


def test_csv_is_unrounded():
    (row,) = csv.DictReader(io.StringIO(table('a, "b"').to_csv()))
    assert list(row.values()) == ['a, "b"', "", "1200", "2400", "0.0123456789", "0.5", "3.21e-07", "FEASIBLE", "", ""]
    assert ",".join(row) == "method,start,steps,applications,seconds,compile_seconds,residual,status,bound_hits,error"


def test_errors_and_bound_hits_are_noted():
    rows = Row("a", "", error="ValueError: no"), table("b").rows[0]._replace(bound_hits=3)
    first, second = str(Comparison(rows, None, "residual", None)).splitlines()[2:]
    assert first.split() == ["a", *"–" * 5, "ERROR", "ValueError:", "no"]
    assert second.endswith("reached its bound in 3 steps")


def test_a_long_table_is_abridged_only_in_its_repr():
    comparison = table(*map(str, range(500)))
    assert len(repr(comparison).splitlines()) < 70
    assert "500 rows" in repr(comparison)
    assert len(str(comparison).splitlines()) == 502


def test_latex_of_ones_own_replaces_whole_labels():
    comparison = table("CQ", "CQ_2", "Λ₁")
    lines = comparison.to_latex({"CQ": r"$\rho_k$", "Steps": "Iter."}, columns=["steps"]).splitlines()
    assert [line.split()[0] for line in lines[4:7]] == [r"$\rho_k$", r"CQ\_2", r"$\Lambda$${}_{1}$"]
    assert "Iter." in lines[2]
    with pytest.raises(ValueError, match="Did you mean 'Steps'"):
        comparison.to_latex({"steps": "Iter."})


def test_a_summary_says_once_why_runs_failed_but_not_in_the_papers_table():
    summary = Comparison((Row("Mine", "", error="NameError: <gama>"),) * 2, None, "residual", None).summary()
    assert str(summary).splitlines()[3:] == repr(summary).splitlines()[3:] == ["Mine failed: NameError: <gama>"]
    assert "&lt;gama&gt;" in summary._repr_html_() and "gama" not in summary.to_latex()
