"""Users' files: arrays, problems and answers. Only building a set or a problem imports JAX."""

from sfpjax._files._arrays import ARRAY_SUFFIXES, parse_array, read_array
from sfpjax._files._load import PROBLEM_SUFFIXES, load, parse_set
from sfpjax._files._write import ANSWER_SUFFIXES, DATASET_SUFFIXES, check_output, write_answer, write_dataset

__all__ = [
    "ANSWER_SUFFIXES",
    "ARRAY_SUFFIXES",
    "DATASET_SUFFIXES",
    "PROBLEM_SUFFIXES",
    "check_output",
    "load",
    "parse_array",
    "parse_set",
    "read_array",
    "write_answer",
    "write_dataset",
]
