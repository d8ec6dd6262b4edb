"""Users' files: arrays, problems and answers. Only building a set or a problem imports JAX."""

from sfpjax._files._arrays import read_array
from sfpjax._files._load import load

__all__ = ["load", "read_array"]
