"""CSV, TSV and text, as people really save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

from sfpjax._files import load, read_array

TABLE = [[1.5, -2], [np.inf, 1250.75]]
CLEAN = "1.5,-2\ninf,1250.75\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.csv", column=None, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(path, column, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Größe,Maß\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n") + ",\n",
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("1.5", "0.15D+01"),
        *(CLEAN.replace("inf", spelling) for spelling in ("Inf", "+INF", "Infinity", "∞", "1.#INF")),
        "1,5;-2\nInf;1250,75\n",
        "1,5;-2\nInf;1.250,75\n",
        '1.5,-2\nInf,"1,250.75"\n',
        '"1,5","-2"\n"Inf","1250,75"\n',
        *(f"1,5;-2\nInf;1{space}250,75\n" for space in " \u00a0\u202f"),
        "1.5,-2\nInf,1'250.75\n",
        *(f"low,high\n{units}\n{CLEAN}" for units in ("Gy,-", "-,-", "-,Gy", "[-],[-]", "-,%", "1/s,-")),
        "organ,low,high\n-,Gy,-\nliver,1.5,-2\nlung,inf,1250.75\n",
        "| low | high |\n|---:|---:|\n| 1.5 | -2 |\n| inf | 1250.75 |\n",
        "Bounds of the second try\n" + CLEAN.replace(",", " "),
        "sep=;\n1,5;-2\nInf;1250,75\n",
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("1.5", "１．５"),
        "# name: bounds\n# type: doses\n" + CLEAN,
        ",Bounds\nlow,high\n" + CLEAN,
        "# a comment\n" + CLEAN,
        "#1,2\n" + CLEAN,
        "Plan 7; 2024\nlow,high\n" + CLEAN,
        '"low\n% of dose",high\n' + CLEAN,
        '# Diet, 2, final\nfood,a,b\n"% fat",1.5,-2\n# a remark\nsalt,inf,1250.75\n',
        "Bounds; second try\n\nlow,high\nGy,Gy\n" + CLEAN,
        "organ,low,high\nliver,1.5,-2\nlung,inf,1250.75\n",
        pd.DataFrame(TABLE).to_csv(),
    ],
)
def test_a_table_reads_like_a_clean_one(read, content):
    np.testing.assert_array_equal(read(content), TABLE)


@pytest.mark.parametrize("name", ["T.CSV", "t.txt", "t.Csv.GZ"])
def test_extensions(read, name):
    content = gzip.compress(CLEAN.encode()) if "GZ" in name else CLEAN
    np.testing.assert_array_equal(read(content, name), TABLE)


@pytest.mark.parametrize("content", ["1,0,3\n", "1\n0\n3\n", "b\n1\n0\n3\n", 'Title\n""\nb\n1\n0\n3\n', "TRUE;false;3"])
def test_a_vector_is_a_row_or_a_column(read, content):
    np.testing.assert_array_equal(read(content, vector=True), [1.0, 0.0, 3.0], strict=True)


def test_complex_numbers_as_each_language_writes_them(read):
    np.testing.assert_array_equal(read("1+2i,(1+2j),1 + 2im\n"), [[1 + 2j] * 3])


def test_columns_by_heading_or_number_may_differ_in_length(read):
    content = "Lower,Upper,note\n1,5,ok\n2,6,ok\n3,,ok\n"
    assert read(content, column="lower", vector=True).tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="column 2 is empty from line 4 on"):
        assert read(content, column="2", vector=True).tolist() == [5, 6]
    with pytest.warns(UserWarning, match="column 4 is empty from line 4 on"):
        assert read("food,cost,part,need\na,1,p,4\nb,2,q,5\nc,3,,\n", column="need").tolist() == [[4], [5]]
    assert read("dose;source\n1,5;Smith, 2024\n", column="dose").tolist() == [[1.5]]
    with pytest.raises(ValueError, match="Did you mean 'Upper'"):
        read(content, column="uper")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n,4\n", "line 2, column 1: the cell is empty"),
        ("1,2\n3,\n", "line 2, column 2: the cell is empty"),
        ('b\n""\n2\n', "line 2, column 1: the cell is empty"),
        ("NaN\n2\n", "line 1, column 1: 'NaN' marks a missing value"),
        ("a,b\n\n1,#DIV/0!\n", "line 3, column 2: '#DIV/0!' marks a missing value"),
        ("1.5 Gy,2\n", "line 1, column 1: '1.5 Gy' is not a number"),
        ("1.5,2\n3,1_0\n", "line 2, column 2: '1_0' is not a number"),
        ("1.5,2\n3,x;y\n4,5\n", "line 2, column 2: 'x;y' is not a number"),
        ("1,2,3\n4,5\n", "line 2 has 2 cell"),
        ('"1,250"\n3\n', "thousands separator"),
        ("1.250;3\n4;5\n", "thousands separator"),
        ('"1,250.5","2,5"\n', "thousands separator"),
        ("dose\n1,5\n2,25\n", "may be one number or two"),
        ("a,b\n-,-\n1,-\n", "line 2, column 1: '-' marks a missing value"),
        ("organ,a,b\nliver,-,-\nlung,1,2\n", "line 2, column 2: '-' marks a missing value"),
        ("organ,a,b\nliver,,\nlung,1,2\n", "line 2, column 2: the cell is empty"),
        ("2 000,25,7\n1,5,7\n", "'2 000' is not a number"),
        ("1;2\n#NV;4\n", "line 2, column 1: '#NV' marks a missing value"),
        ("#¡DIV/0!\n1\n", "line 1, column 1: .* marks a missing value"),
        ("name,unit,kind,a,b\nfat,g,solid,,4\nsalt,g,fine,1,2\n", "line 2, column 4: the cell is empty"),
        ("name,upper\nfat,unlimited\nsalt,3\n", "line 2, column 2: 'unlimited' is not a number"),
        ("b\nabout 1.5\n3\n", "line 2, column 1: 'about 1.5' is not a number"),
        ("a,b\n", "no row of numbers"),
        (" \n", "the file is empty"),
        (b"PK\x03\x04rest", "cut short"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_fault_is_named_with_its_file_and_place(read, content, message):
    with pytest.raises(ValueError, match=rf"t\.csv: .*{message}"):
        read(content)


def test_decimal_commas_in_one_column_are_never_a_vector_of_twice_the_length(read):
    with pytest.raises(ValueError, match="decimal commas"):
        read("1,5\n2,25\n", vector=True)
    assert read("2 000,25\n3 000,5\n", vector=True).tolist() == [2000.25, 3000.5]
    assert read("b\n1 250,5\n1,5\n", vector=True).tolist() == [1250.5, 1.5]
    assert read("1,05\n2,25\n", vector=True).tolist() == [1.05, 2.25]


@pytest.mark.parametrize(("content", "line"), [("lo,hi\n,\n1.5,3\n2,4\n", 2), ("1.5;3\n;\n2;4\n;\n", 2)])
def test_a_row_of_empty_cells_warns_unless_rows_have_labels(read, content, line):
    with pytest.warns(UserWarning, match=f"skipped line {line}, whose"):
        assert read(content).tolist() == [[1.5, 3], [2, 4]]
    assert read(",lo,hi\nfat,1.5,3\n,,\nsalt,2,4\n").tolist() == [[1.5, 3], [2, 4]]


def test_a_heading_that_may_be_a_value_warns(read):
    with pytest.warns(UserWarning, match=r"t\.csv: .*heading"):
        read("about 1.5\n2\n")


@pytest.mark.parametrize(
    ("content", "place"),
    [
        ("name,lower,upper\nfat,1,4\nenergy,3,\n", "line 3, column 3"),
        ("name,lower,upper\nfat,1,4\nsalt,2,5\nenergy,3\n", "line 4, column 3"),
        ("lower;upper\n1;4\n3;\n", "line 3, column 2"),
    ],
)
def test_an_empty_cell_at_the_foot_of_a_column_is_a_missing_value(read, content, place):
    with pytest.raises(ValueError, match=f"{place}: the cell is empty"):
        read(content, column="upper", vector=True)


def test_one_number_may_stand_beside_a_longer_column(tmp_path):
    (tmp_path / "t.csv").write_text("b,r\n1,0.5\n2,\n")
    (tmp_path / "p.toml").write_text('version = 1\nA = { identity = 2 }\nQ = "ball:t.csv:b,t.csv:r"')
    with pytest.warns(UserWarning, match="column 2 is empty from line 3"):
        assert load(tmp_path / "p.toml").Q.radius == 0.5


@pytest.mark.parametrize("label", ["% fat", "# of eggs", "#3", "//x", "%"])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_comment_that_may_be_a_row_is_pointed_out(read, label, separator):
    content = f",oats,milk\nenergy,3.9,0.6\n{label},6.9,3.5\nprotein,16.9,3.4\n".replace(",", separator)
    with pytest.warns(UserWarning, match="skipped as a comment: line 3"):
        assert len(read(content)) == 2
    assert read(content.replace(label, f'"{label}"'))[1].tolist() == [6.9, 3.5]


@pytest.mark.parametrize("label", ["salt; iodized", "a|b", "B12;6", "2;salts", "x;y|z", "a\tb", "oil, raw"])
@pytest.mark.parametrize("labels", ["{0}/fat", "fat/{0}", "{0}/{0}s", "{0}"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_punctuation_in_a_label_does_not_choose_the_separator(read, label, labels, separator):
    names = labels.format(label.replace(separator, " ")).split("/")
    lines = [["food", "oats", "milk"], *([name, "3.9", "6"] for name in names)]
    assert read("\n".join(map(separator.join, lines))).tolist() == [[3.9, 6]] * len(names)


def test_a_row_of_totals_is_pointed_out(read):
    with pytest.warns(UserWarning, match="line 4 is the total"):
        assert len(read("food,a,b\nfat,1,2\nsalt,3,4.5\nTotal,4,6.5\n")) == 3
    assert len(read("food,a,b\nfat,1,2\nsalt,3,4.5\ntotal,1,1\n")) == 3


def test_the_answer_to_a_split_equality_may_have_an_x_of_one_entry(read):
    assert read("x,y\n6.5,6.5\n,0.0\n", column="x", vector=True).tolist() == [6.5]
