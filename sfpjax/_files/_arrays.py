"""Reading an array from a file of any format, and naming one in a string."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfpjax._files._cells import number
from sfpjax._files._errors import at, listing, quoted
from sfpjax._files._mat import read_mat
from sfpjax._files._matrix_market import read_matrix_market
from sfpjax._files._numpy import read_npy, read_npz
from sfpjax._files._paths import PathLike, find_file, suffix_of
from sfpjax._files._rows import DECIMAL_COMMA_HINT
from sfpjax._files._table import read_table
from sfpjax._files._values import Array, as_numbers, as_vector

_Reader = Callable[[Path, str | None], Array]
_TEXT_READERS: dict[str, _Reader] = {
    ".mtx": read_matrix_market,
    ".csv": read_table,
    ".tsv": read_table,
    ".txt": read_table,
}
_PLAIN_READERS: dict[str, _Reader] = {".npy": read_npy, ".npz": read_npz, ".mat": read_mat, **_TEXT_READERS}
_READERS = _PLAIN_READERS | {f"{suffix}.gz": reader for suffix, reader in _TEXT_READERS.items()}
ARRAY_SUFFIXES = tuple(_READERS)

# The colon that counts follows an extension, unlike the one in C:\data.
_FILE_AND_VARIABLE = re.compile(r"(.+?\.[a-z][a-z0-9]{1,3}):(?![\\/])(.+)", re.I)


def read_array(path: PathLike, variable: str | None = None, *, vector: bool = False) -> Array:
    """Read one array from a .npy, .npz, .mtx, .mat, .csv, .tsv or .txt file.

    Args:
        path: The file. Text formats may be gzipped.
        variable: Which array, if there are several: a name in a .npz file, an expression such as
            `dij.physicalDose{1}` in a .mat file, or a column's heading or number in a table.
        vector: Require a row or a column, and return it dense with one axis.

    Returns:
        A NumPy array, or a SciPy CSR array if the file is sparse. Integers and logicals become float64.

    Raises:
        OSError: The file cannot be opened.
        ValueError: Anything else, with the file, the place and the cause.
    """
    path = find_file(path)
    with at(path):
        reader = _READERS.get(suffix_of(path))
        if reader is None:
            raise ValueError(
                f"cannot read an array from this kind of file; save it as one of {listing(_PLAIN_READERS)}"
            )
        array = reader(path, variable)
    with at(path if variable is None else f"{path}: {variable}"):
        array = as_numbers(array)
        return as_vector(array, _table_hint(array) if reader is read_table else "") if vector else array


def parse_array(text: str, folder: PathLike = "", *, vector: bool = False) -> Array:
    """The array that a string names: `b.csv`, `data.mat:dij.physicalDose{1}`, `0.5`, `1,2` or `[[1,2],[3,4]]`.

    Files are looked for from `folder`. A single number has no axes, unless `vector` is set.
    """
    text = text.strip()
    if not text:
        raise ValueError("expected a number, a list or the name of a file, but found nothing")
    if not _is_literal(text):
        named = _FILE_AND_VARIABLE.fullmatch(text)
        name, variable = (named[1], named[2].strip()) if named else (text, None)
        return read_array(Path(folder) / Path(name).expanduser(), variable, vector=vector)
    with at(quoted(text)):
        array = inline_array(_literal(text))
        return as_vector(array) if vector else array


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


def _table_hint(table: Array) -> str:
    hint = "; name a column, as in FILE:1"
    two_integers = table.shape[1] == 2 and np.all(table == np.round(table))
    return f"{hint}, or {DECIMAL_COMMA_HINT}" if two_integers else hint
