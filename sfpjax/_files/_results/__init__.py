"""What is written: answers, runs and methods."""

from sfpjax._files._results._method import load_method, method_text, save_method
from sfpjax._files._results._write import (
    ANSWER_SUFFIXES,
    ROOMY_SUFFIXES,
    RUNS_SUFFIXES,
    check_output,
    write_answer,
    write_runs,
)
