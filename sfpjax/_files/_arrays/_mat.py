"""MATLAB's binary files. SciPy reads the arrays of v4 to v7, and v7.3 is HDF5.

SciPy's compiled reader trusts a file's tags: a wrong type code ends the process with a segmentation
fault, and a wrong size fills the memory. So the tags are followed and checked here, and SciPy is
handed one checked array at a time.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from sfpjax._files._arrays._mat_path import OBJECT, TEXT, Cell, Numbers, Struct, Value, Variables, follow
from sfpjax._files._arrays._values import Array, as_complex
from sfpjax._files._common import check_dense, check_sparse, damaged, reporting_damage

_MARKS = {b"\x00\x01IM": "5", b"\x01\x00MI": "5", b"\x00\x02IM": "7.3", b"\x02\x00MI": "7.3"}
_HEADER_BYTES = 128

# Types of data element, and classes of array, as numbered in "MAT-File Format" (MathWorks).
_INT8, _UINT32, _MATRIX, _COMPRESSED = 1, 6, 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_CELL, _STRUCT, _CHAR, _SPARSE, _SINGLE, _OPAQUE = 1, 2, 4, 5, 7, 17
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_V4_ITEM_BYTES = (8, 4, 4, 2, 2, 1)


def mat_version(start: bytes) -> str | None:
    """The version that a file's first bytes show, if it is MATLAB's. v6 and v7 are v5 with additions."""
    if version := _MARKS.get(start[_HEADER_BYTES - 4 : _HEADER_BYTES]):
        return version
    # v4 has no signature: five integers, then a name that ends with a zero byte.
    for order in "<>" if len(start) > 20 else "":
        kind, _, _, imaginary, name_bytes = struct.unpack_from(order + "5I", start)
        if kind < 2000 and imaginary < 2 and name_bytes > 1 and start[19 + name_bytes : 20 + name_bytes] == b"\0":
            return "4"
    return None


def read_mat(path: Path, expression: str | None) -> Array:
    with path.open("rb") as file:
        version = mat_version(file.read(512))
    if version == "7.3":
        from sfpjax._files._arrays._mat_hdf5 import read_v73

        return read_v73(path, expression)
    return follow((_variables_v5 if version == "5" else _variables_v4)(path.read_bytes()), expression)


class _Element(NamedTuple):
    type: int
    data: memoryview
    whole: memoryview  # with its tag and padding


def _variables_v4(content: bytes) -> Variables:
    """A v4 file is a row of arrays, each after five integers and a name."""
    order = "<" if 0 <= int.from_bytes(content[:4], "little") < 5000 else ">"
    variables, start = {}, 0
    while start < len(content):
        kind, rows, columns, imaginary, name_bytes = _unpack(order + "5i", content[start : start + 20])
        precision = kind // 10 % 10
        if not 0 <= kind < 2000 or precision >= len(_V4_ITEM_BYTES) or name_bytes < 1 or imaginary not in (0, 1):
            raise damaged(f"no variable starts at byte {start}")
        check_dense((rows, columns))
        name = _name(content[start + 20 : start + 20 + name_bytes])
        end = start + 20 + name_bytes + rows * columns * _V4_ITEM_BYTES[precision] * (1 + imaginary)
        if end > len(content):
            raise damaged(f"it ends inside {name}")
        value = TEXT if kind % 10 == 1 else Numbers(partial(_load_only_array, memoryview(content)[start:end]))
        variables[name], start = partial(lambda known: known, value), end
    return variables


def _variables_v5(content: bytes) -> Variables:
    """The variables of a v5, v6 or v7 file."""
    file = _Version5(content[:_HEADER_BYTES])
    elements = file.elements(memoryview(content)[_HEADER_BYTES:])
    variables = {file.name(element): partial(file.value, element) for element in elements}
    variables.pop("", None)  # the store behind MATLAB's objects
    return variables


class _Version5:
    def __init__(self, header: bytes) -> None:
        self.header = header
        self.order = "<" if header.endswith(b"IM") else ">"

    def elements(self, data: memoryview) -> Iterator[_Element]:
        start = 0
        while start < len(data):
            kind, size = _unpack(self.order + "2I", data[start : start + 8])
            if kind >> 16:  # up to four bytes share the tag's eight
                kind, size, first, end = kind & 0xFFFF, kind >> 16, start + 4, start + 8
            else:
                first = start + 8
                end = first + size + (0 if kind == _COMPRESSED else -size % 8)
            if first + size > min(end, len(data)):
                raise damaged(f"a part of {size:,} bytes has only {len(data) - first:,}")
            yield _Element(kind, data[first : first + size], data[start:end])
            start = end

    def name(self, element: _Element) -> str:
        data = _inflate(element.data, 4096)[8:] if element.type == _COMPRESSED else element.data
        parts = self.elements(data)
        if self._flags(_next(parts)) & 0xFF != _OPAQUE:
            _next(parts)  # the dimensions, which opaque objects lack
        return _name(_next(parts).data)

    def value(self, element: _Element) -> Value:
        if element.type == _COMPRESSED:
            _, size = _unpack(self.order + "2I", _inflate(element.data, 8))
            element = _next(self.elements(_inflate(element.data, size + 16, whole=True)))
        if element.type != _MATRIX:
            raise damaged(f"found type {element.type} in place of an array")
        if not element.data:
            return Numbers(lambda: np.empty((0, 0)))
        parts = self.elements(element.data)
        flags = _next(parts)
        array_class = self._flags(flags) & 0xFF
        if array_class not in (_CELL, _STRUCT, _SPARSE, *_NUMERIC_CLASSES):
            return TEXT if array_class == _CHAR else OBJECT
        dimensions, _ = _next(parts), _next(parts)
        shape = _unpack(f"{self.order}{len(dimensions.data) // 4}i", dimensions.data)
        (check_sparse if array_class == _SPARSE else check_dense)(shape)
        if array_class == _CELL:
            items = _exactly(math.prod(shape), parts)
            return Cell(shape, lambda position: self.value(items[position]))
        if array_class == _STRUCT:
            return self._struct(shape, parts)
        count = (3 if array_class == _SPARSE else 1) + bool(self._flags(flags) & _COMPLEX_FLAG)
        return Numbers(partial(self._read, flags, dimensions, _exactly(count, parts)))

    def _flags(self, element: _Element) -> int:
        return _unpack(self.order + "2I", element.data)[0]

    def _struct(self, shape: tuple[int, ...], parts: Iterator[_Element]) -> Struct:
        (length,) = _unpack(self.order + "I", _next(parts).data)
        names = _next(parts).data
        fields = [_name(names[start : start + length]) for start in range(0, len(names), length or 1)]
        items = _exactly(math.prod(shape) * len(fields), parts)
        return Struct(shape, fields, lambda at, field: self.value(items[at * len(fields) + fields.index(field)]))

    def _read(self, flags: _Element, dimensions: _Element, numbers: list[_Element]) -> Array:
        if any(part.type not in _NUMERIC_TYPES for part in numbers):
            raise damaged("its numbers are of no known type")
        array_class = self._flags(flags) & 0xFF
        if array_class == _SPARSE:
            return self._load(flags.whole, dimensions, numbers)
        # MATLAB stores each part in the smallest type that holds it, and SciPy would take the precision from that.
        real_flags = struct.pack(self.order + "4I", _UINT32, 8, array_class, 0)
        dtype = np.float32 if array_class == _SINGLE else np.float64
        parts = [self._load(real_flags, dimensions, [part]).astype(dtype, copy=False) for part in numbers]
        return as_complex(*parts) if len(parts) == 2 else parts[0]

    def _load(self, flags: bytes | memoryview, dimensions: _Element, numbers: list[_Element]) -> Array:
        # Arrays inside cells and structs have no name, and SciPy needs one.
        name = struct.pack(self.order + "2I8s", _INT8, 1, b"x")
        body: list[bytes | memoryview] = [flags, dimensions.whole, name, *(part.whole for part in numbers)]
        tag = struct.pack(self.order + "2I", _MATRIX, sum(map(len, body)))
        return _load_only_array(b"".join([self.header, tag, *body]))


def _load_only_array(content: bytes | memoryview) -> Array:
    with reporting_damage(), np.errstate(invalid="ignore"):
        *_, array = scipy.io.loadmat(io.BytesIO(content), spmatrix=False).values()
    if isinstance(array, str):  # how SciPy reports an array that it could not read
        raise damaged(array)
    return array


def _unpack(layout: str, data: bytes | memoryview) -> tuple[int, ...]:
    if len(data) != struct.calcsize(layout):
        raise damaged("a header is incomplete")
    return struct.unpack(layout, data)


def _name(data: bytes | memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")


def _next(parts: Iterator[_Element]) -> _Element:
    part = next(parts, None)
    if part is None:
        raise damaged("a part of an array is missing")
    return part


def _exactly(count: int, parts: Iterator[_Element]) -> list[_Element]:
    found = list(parts)
    if len(found) != count:
        raise damaged(f"an array has {len(found):,} parts in place of {count:,}")
    return found


def _inflate(data: memoryview, limit: int, whole: bool = False) -> memoryview:
    """Up to `limit` bytes; reading the `whole` stream also verifies its checksum."""
    stream = zlib.decompressobj()
    with reporting_damage():
        inflated = stream.decompress(data if whole else data[: 1 << 16], limit)
    if whole and len(inflated) == limit:
        raise damaged("a compressed variable is longer than it says")
    return memoryview(inflated)
