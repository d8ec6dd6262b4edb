"""Workbooks, as pandas, openpyxl and XlsxWriter write them."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from sfpjax._files import read_array

M = [[1.5, 2], [3, 4.25]]


def save(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("Notes").append(["Only words here"])
    book.save(path)
    return path


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"startrow": 3, "startcol": 2}])
def test_numbers_keep_their_digits_wherever_the_table_lies(tmp_path, engine, options):
    values = [[1.125, -np.inf], [1e-300, 0.123456789012345]]
    pd.DataFrame(values, columns=["low", "high"]).to_excel(tmp_path / "a.xlsx", engine=engine, **options)
    assert read_array(tmp_path / "a.xlsx").tolist() == values


def test_sheets_and_columns_by_name(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame(M).to_excel(writer, sheet_name="A")
        pd.DataFrame(M, columns=["low", "high"]).to_excel(writer, sheet_name="Dose bounds", index=False)
    assert read_array(path, "a").tolist() == M
    for part in ("Dose bounds!high", "'Dose bounds'!B", "dose bounds:2"):
        assert read_array(path, part, vector=True).tolist() == [2, 4.25]
    with pytest.raises(ValueError, match="the sheets are A, Dose bounds"):
        read_array(path)
    with pytest.raises(ValueError, match="Did you mean 'Dose bounds'"):
        read_array(path, "Dose bound!high")


def test_titles_units_and_numbers_stored_as_text(tmp_path):
    path = save(tmp_path / "a.xlsx", [["Plan 7, final"], [], ["low", "high"], ["Gy", "-"], ["1.5", 2], [3, " 4.25"]])
    assert read_array(path).tolist() == M
    assert read_array(path, "low", vector=True).tolist() == [1.5, 3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 2], [3, None]], "row 2, column 2: the cell is empty"),
        ([["b"], [1], [], [3]], "row 3, column 1: the cell is empty"),
        ([["low", "high"], ["7", 2], ["3", 4]], "may be the rows' labels"),
        ([[1, 2], [3, "#DIV/0!"]], "marks a missing value"),
        ([[1, 2], [3, datetime.date(2024, 1, 5)]], "2024-01-05.* is not a number"),
        ([[1, "=A1"], [3, "=A2"]], "formula in B1 has not been calculated"),
    ],
)
def test_faults(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read_array(save(tmp_path / "a.xlsx", rows))


@pytest.mark.parametrize("mode", ["auto", "manual", "auto_except_tables"])
def test_a_formula_gives_its_stored_result_but_never_a_placeholder(tmp_path, mode):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.set_calc_mode(mode)
        book.add_worksheet("array").write_array_formula("A1:A2", "{={3;4}}", value=3)
        book.add_worksheet("known").write_formula("A1", "=1+2", value=3)
        book.add_worksheet("unknown").write_formula("A1", "=1+2")
    assert read_array(tmp_path / "a.xlsx", "known").tolist() == [[3]]
    with pytest.raises(ValueError, match="not been calculated"):
        read_array(tmp_path / "a.xlsx", "unknown")
    with pytest.raises(ValueError, match="A2 has not been calculated"):
        read_array(tmp_path / "a.xlsx", "array")


def rewritten(path, old, new, *more_members):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).replace(old, new) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | dict.fromkeys(more_members, b"")).items():
            archive.writestr(name, content)
    return path


def test_a_formula_without_a_result_is_no_blank_row(tmp_path):
    path = rewritten(save(tmp_path / "a.xlsx", [[1.5], [2.5], ["=A1+A2"]]), b'fullCalcOnLoad="1"', b"")
    with pytest.raises(ValueError, match="A3 has not been calculated"):
        read_array(path)


def test_a_zero_that_excel_calculated_by_hand_is_a_value(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        book.set_calc_mode("manual")
        book.add_worksheet().write_column("A1", [1.5, "=A1-A1"])
    assert read_array(rewritten(tmp_path / "a.xlsx", b"", b"", "xl/calcChain.xml")).tolist() == [[1.5], [0]]


def test_strict_open_xml_is_named(tmp_path):
    namespaces = b"schemas.openxmlformats.org/spreadsheetml/2006/main", b"purl.oclc.org/ooxml/spreadsheetml/main"
    with pytest.raises(ValueError, match="Strict Open XML"):
        read_array(rewritten(save(tmp_path / "a.xlsx", M), *namespaces))
