"""Problem files, and the sets and operators in them."""

from sfpjax._files._problems._load import PROBLEM_SUFFIXES, load, parse_problem
