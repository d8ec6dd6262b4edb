"""Classic NetCDF files, and the conventions for packed and missing values that NetCDF-4 shares."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from sfpjax._files._common import at, check_dense, choose, reporting_damage

_PACKING, _MISSING = ("scale_factor", "add_offset", "_Unsigned"), ("_FillValue", "missing_value")
# What NetCDF puts in entries that were never written. Bytes have no such value.
_FLOAT_FILL = 9.969209968386869e36
_DEFAULT_FILLS = {"f4": _FLOAT_FILL, "f8": _FLOAT_FILL, "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}


def read_netcdf(path: Path, name: str | None) -> np.ndarray:
    # Mapped, the other variables cost no memory. SciPy warns if a view outlives the file, as in a traceback.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)
        with reporting_damage():
            dataset = scipy.io.netcdf_file(file, mmap=True)
        with dataset:
            return _read(dataset, name)


def auxiliary_names(attributes: Iterable[Mapping[str, Any]]) -> set[str]:
    """The variables that, by the CF conventions, only describe others: coordinates, their bounds, a map projection."""
    lists = [one[key] for one in attributes for key in ("coordinates", "bounds", "grid_mapping") if key in one]
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else text for text in lists]
    return {name.rstrip(":") for text in texts if isinstance(text, str) for name in text.split()}


def _read(dataset: scipy.io.netcdf_file, name: str | None) -> np.ndarray:
    variables = dataset.variables
    auxiliary = auxiliary_names(map(vars, [dataset, *variables.values()]))  # SciPy makes each attribute a field
    data = [key for key, variable in variables.items() if variable.dimensions != (key,) and variable.typecode() != "c"]
    data = [key for key in data if key not in auxiliary] or data
    name = choose(name, data if name is None and data else variables, "variable")
    variable = variables[name]
    with at(name):
        check_dense(variable.shape)
        attributes = {key: getattr(variable, key) for key in _PACKING + _MISSING if hasattr(variable, key)}
        return decoded(variable.data.astype(variable.data.dtype.newbyteorder("=")), attributes)


def decoded(stored: np.ndarray, attributes: Mapping[str, Any], fill: object = None) -> np.ndarray:
    """The values that the stored numbers stand for, with NaN for those that are missing.

    `fill` is what an HDF5 dataset holds where nothing was written; it counts only if it is NetCDF's.
    """
    if stored.dtype.kind not in "iuf":
        return stored
    marks = [mark for key in _MISSING if key in attributes for mark in np.ravel(attributes[key])]
    default = _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if default is not None and "_FillValue" not in attributes and fill in (None, default):
        marks.append(stored.dtype.type(default))
    with np.errstate(over="ignore"):  # a mark in double precision stands for the nearest single, if there is one
        marks = [mark for mark in marks if isinstance(mark, np.number)]
        marks += [near for mark in marks if stored.dtype.kind == "f" and np.isfinite(near := stored.dtype.type(mark))]
    missing = np.isin(stored, marks)
    packing = {key: np.asarray(attributes[key]) for key in _PACKING if key in attributes}
    values = _unpack(stored, packing) if packing else stored
    return np.where(missing, np.nan, values) if missing.any() else values


def _unpack(stored: np.ndarray, packing: dict[str, np.ndarray]) -> np.ndarray:
    import xarray

    with reporting_damage():
        attributes = {key: value.astype(str if key == "_Unsigned" else float).item() for key, value in packing.items()}
        dataset = xarray.Dataset({"packed": ("entry", stored.ravel(), attributes)})
        return xarray.decode_cf(dataset)["packed"].to_numpy().reshape(stored.shape)
