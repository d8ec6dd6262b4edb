"""Linear programs in MPS and LP files."""

from sfpjax._files._programs._linear_program import PROGRAM_SUFFIXES, holds_program, read_program
