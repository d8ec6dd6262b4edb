"""Reading an array from a file of any format, and naming one in a string."""

import os
import pkgutil
import re
import tomllib
from pathlib import Path

import numpy as np

from sfpjax._files._arrays._formats import Format, format_of
from sfpjax._files._arrays._matrix_market import is_matrix_market, read_matrix_market
from sfpjax._files._arrays._octave import is_octave, read_octave
from sfpjax._files._arrays._values import Array, as_numbers, as_vector
from sfpjax._files._common import PathLike, at, choose, find_file, quoted, read_text, suffix_of, unpacked
from sfpjax._files._tables import DECIMAL_COMMA_HINT, LABELS, number, read_table, split_rows

# Only for hints: a file's content decides how it is read.
ARRAY_SUFFIXES = (
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".xlsx", ".png", ".tif", ".tiff"),
    *(suffix + packing for suffix in (".mtx", ".csv", ".tsv", ".txt", ".dat") for packing in ("", ".gz")),
)

_READERS = {
    "npy": "_numpy:read_npy",
    "npz": "_numpy:read_npz",
    "mat": "_mat:read_mat",
    "hdf5": "_hdf5:read_hdf5",
    "netcdf": "_hdf5:read_netcdf",
    "png": "_images:read_png",
    "tiff": "_images:read_tiff",
}
_COLUMN_HINT = "; name a column, as in FILE:1"

# The colon that counts follows an extension, unlike the one in C:\data.
_FILE_AND_VARIABLE = re.compile(r"(.+?\.[a-z][a-z0-9]{1,3}):(.+)", re.I)
_VARIABLE_AND_LABELS = re.compile(r"(?:(.*):)?\s*labels\s*=\s*(\w*)", re.I)


def read_array(
    path: PathLike, variable: str | None = None, *, vector: bool = False, labels: str | None = None
) -> Array:
    """Read one array from a file, whose format is told from its content.

    It may be a table in text or .xlsx, a NumPy, Matrix Market, MATLAB, Octave, HDF5 or NetCDF file, or a PNG or
    TIFF image, and it may be compressed.

    Args:
        path: The file.
        variable: Which array, if there are several: a name, a path such as `exchange/data` in HDF5, an expression
            such as `dij.physicalDose{1}` in a MATLAB file, a column's heading or number, or `sheet!column`.
        vector: Require a row or a column, and return it dense with one axis. An image is taken row by row.
        labels: Whether a table's first "row", first "column", "both" or "none" are labels and not values.
            It is needed only where the file leaves a doubt.

    Returns:
        A NumPy array, or a SciPy CSR array if the file is sparse. Integers and logicals become float64.

    Raises:
        OSError: The file cannot be opened.
        ValueError: Anything else, with the file, the place and the cause.
    """
    path = find_file(path)
    if variable is not None and (settled := _VARIABLE_AND_LABELS.fullmatch(variable)):
        variable, labels = settled.groups()
    with at(path), unpacked(path) as plain:
        labels = None if labels is None else choose(str(labels), LABELS, "value of labels")
        kind = format_of(plain)
        if kind == "text":
            array, hint = _read_text(read_text(plain), path, variable, labels, vector)
        elif kind == "xlsx":
            from sfpjax._files._arrays._xlsx import read_xlsx

            array, hint = read_xlsx(plain, variable, labels, vector, str(path)), _COLUMN_HINT
        else:
            array, hint = _read_binary(kind, plain, variable), ""
    with at(path if variable is None else f"{path}: {variable}"):
        array = as_numbers(array)
        return as_vector(array.ravel() if kind in ("png", "tiff") else array, hint) if vector else array


def _read_text(text: str, path: Path, variable: str | None, labels: str | None, vector: bool) -> tuple[Array, str]:
    """The array, and what to say if it should have been a vector."""
    if is_octave(text):
        return read_octave(text, variable), ""
    # Without its header, a Matrix Market file would pass for a table.
    if is_matrix_market(text) or suffix_of(path).startswith(".mtx"):
        return read_matrix_market(text, variable), ""
    table = read_table(split_rows(text, path), variable, labels, vector=vector)
    two_integers = table.shape[1] == 2 and np.all(table == np.round(table))
    return table, _COLUMN_HINT + f", or {DECIMAL_COMMA_HINT}" * bool(two_integers)


def _read_binary(kind: Format, path: Path, variable: str | None) -> Array:
    """Each library is imported when a file needs it."""
    return pkgutil.resolve_name(f"{__package__}.{_READERS[kind]}")(path, variable)


def parse_array(text: str, folder: PathLike = "", *, vector: bool = False) -> Array:
    """The array that a string names: `b.csv`, `data.mat:dij.physicalDose{1}`, `0.5`, `1,2` or `[[1,2],[3,4]]`.

    Files are looked for from `folder`. A single number has no axes, unless `vector` is set.
    """
    text = text.strip()
    if not text:
        raise ValueError("expected a number, a list or the name of a file, but found nothing")
    if not _is_literal(text):
        name, variable = split_file_name(text, folder)
        return read_array(Path(folder) / Path(name).expanduser(), variable, vector=vector)
    with at(quoted(text)):
        array = inline_array(_literal(text))
        return as_vector(array) if vector else array


def split_file_name(text: str, folder: PathLike = "") -> tuple[str, str | None]:
    """The file's name, and what follows its colon. A file that exists may have any extension, or none."""
    for end in [len(text), *(colon.start() for colon in re.finditer(":", text))]:
        if os.path.isfile(Path(folder) / os.path.expanduser(text[:end])):
            return text[:end], text[end + 1 :].strip() or None
    named = _FILE_AND_VARIABLE.fullmatch(text)
    return (named[1], named[2].strip()) if named else (text, None)


def inline_array(values: object) -> np.ndarray:
    """The array of a number or of nested lists. Strings hold what TOML lacks, such as "1+2j"."""

    def convert(value: object) -> object:
        if isinstance(value, list):
            return [convert(item) for item in value]
        converted = number(str(value).strip()) if isinstance(value, int | float | str) else None
        if converted is None:
            raise ValueError(f"{quoted(str(value))} is not a number")
        return converted

    numbers = convert(values)
    try:
        array = np.array(numbers)
    except ValueError:
        raise ValueError("the rows are not all of one length") from None
    return as_numbers(array)


def _is_literal(text: str) -> bool:
    if text[0] == "[":
        return not re.search(r"\.[a-z]{3}\b", text.lower().replace(".inf", ""))
    return text.lower() == "nan" or all(number(part.strip()) is not None for part in text.split(","))


def _literal(text: str) -> object:
    # Quoted, the numbers may be spelled as in a table, and TOML has only the brackets to match.
    listed = text if text[0] == "[" or "," not in text else f"[{text}]"
    try:
        return tomllib.loads("value = " + re.sub(r"[^][,\s][^][,]*", r"'\g<0>'", listed))["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        raise ValueError("write a list as [1,2,3] and a matrix as [[1,2],[3,4]]") from None
