"""MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

from sfpjax._files._errors import damaged, reporting_damage
from sfpjax._files._limits import check_dense, check_sparse
from sfpjax._files._mat_path import OBJECT, TEXT, Cell, Numbers, Struct, Value, follow
from sfpjax._files._values import Array

_NUMERIC_CLASSES = {"double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_v73(path: Path, expression: str | None) -> Array:
    with reporting_damage():
        file = h5py.File(path, "r", locking=False)
    try:
        with file:
            return follow({name: partial(_member, file, name) for name in file if name[0] != "#"}, expression)
    except ValueError:
        raise
    except Exception as error:  # h5py reads lazily, and reports damage with errors of many types
        raise damaged(error) from error


def _child(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        raise ValueError("it links to another file, which MATLAB never does")
    return group[name]


def _member(group: h5py.Group, name: str) -> Value:
    return _value(_child(group, name))


def _class(node: h5py.Group | h5py.Dataset) -> str | None:
    name = node.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _value(node: h5py.Group | h5py.Dataset) -> Value:
    matlab_class = _class(node)
    if matlab_class == "char":
        return TEXT
    if matlab_class not in ("cell", "struct", *_NUMERIC_CLASSES):
        return OBJECT
    if node.attrs.get("MATLAB_empty"):
        return Numbers(lambda: np.empty((0, 0)))
    if "MATLAB_sparse" in node.attrs:
        return Numbers(partial(_sparse, node))
    if matlab_class == "cell":
        return Cell(node.shape[::-1], partial(_referenced, node))
    if matlab_class == "struct":
        return _struct(node)
    return Numbers(lambda: _read(node).T)


def _referenced(references: h5py.Dataset, position: int) -> Value:
    # Row-major order over reversed axes is MATLAB's column-major order.
    return _value(references.file[_read(references).flat[position]])


def _struct(group: h5py.Group) -> Struct:
    fields = list(group)
    # In a struct array each field is a table of references, without the class that a cell has.
    first = _child(group, fields[0]) if fields else None
    if isinstance(first, h5py.Dataset) and _class(first) is None:
        return Struct(first.shape[::-1], fields, lambda at, field: _referenced(_child(group, field), at))
    return Struct((1, 1), fields, lambda _, field: _member(group, field))


def _sparse(group: h5py.Group) -> scipy.sparse.csc_array:
    starts = _read(_child(group, "jc")).ravel().astype(np.int64)
    shape = (int(group.attrs["MATLAB_sparse"]), starts.size - 1)
    check_sparse(shape)
    # A matrix of zeros has neither values nor rows.
    values, rows = (_read(_child(group, name)).ravel() if name in group else np.empty(0) for name in ("data", "ir"))
    with reporting_damage():
        return scipy.sparse.csc_array((values, rows.astype(np.int64), starts), shape=shape)


def _read(dataset: h5py.Dataset) -> np.ndarray:
    check_dense(dataset.shape[::-1])
    if dataset.external or dataset.is_virtual:
        raise ValueError("its numbers are kept in another file, which MATLAB never does")
    if dataset.size and not dataset.id.get_storage_size():
        raise damaged("the array's numbers were never written")
    with reporting_damage():
        array = np.asarray(dataset[()])
        if array.dtype.names != ("real", "imag"):
            return array
        result = array["real"].astype(np.result_type(array["real"], np.complex64))
        result.imag = array["imag"]
        return result
