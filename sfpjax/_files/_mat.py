"""MATLAB's .mat files: telling their versions apart."""

from pathlib import Path

from sfpjax._files._mat_classic import HEADER_BYTES, variables_v4, variables_v5
from sfpjax._files._mat_path import follow
from sfpjax._files._values import Array

_V5_MARKS = (b"\x00\x01IM", b"\x01\x00MI")
_V73_MARKS = (b"\x00\x02IM", b"\x02\x00MI")


def read_mat(path: Path, expression: str | None) -> Array:
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    mark = header[HEADER_BYTES - 4 :]
    if mark in _V73_MARKS:
        from sfpjax._files._mat_hdf5 import read_v73

        return read_v73(path, expression)
    if mark in _V5_MARKS:
        return follow(variables_v5(path.read_bytes()), expression)
    if 0 in header[:4]:  # v4 starts with a small integer, later versions with text
        return follow(variables_v4(path.read_bytes()), expression)
    raise ValueError(
        "this is not a binary MATLAB file, or it is cut short; in MATLAB or Octave, save it with the option -v7"
    )
