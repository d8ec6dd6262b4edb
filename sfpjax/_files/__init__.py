"""Users' files: arrays, problems and answers. Only building a set or a problem imports JAX."""

from sfpjax._files._arrays import as_dense, parse_array, read_array
from sfpjax._files._common import (
    Dependent,
    at,
    check_dense,
    choose,
    find_file,
    refusing_to_read,
    settle,
    shape_text,
    split_arguments,
    split_outside_brackets,
    suffix_of,
)
from sfpjax._files._method import load_method, method_text, save_method
from sfpjax._files._problems import PROBLEM_SUFFIXES, load, parse_problem
from sfpjax._files._programs import holds_program
from sfpjax._files._tables import number
from sfpjax._files._write import ANSWER_SUFFIXES, ROOMY_SUFFIXES, RUNS_SUFFIXES, check_output, write_answer, write_runs
