"""python -m benchmarks.papers [FOLDER]: regenerate every table and figure of the five papers."""

import argparse
import contextlib
import io
import warnings
from pathlib import Path

import matplotlib

from benchmarks._harness import set_up
from benchmarks.papers import _bejenaru, _dang, _hu, _li, _tian

PAPERS = {"hu": _hu, "dang": _dang, "tian": _tian, "bejenaru": _bejenaru, "li": _li}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__.partition(": ")[2])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper-results"), help="default: %(default)s")
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS), help="the papers to regenerate")
    arguments = parser.parse_args()
    try:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {arguments.folder}: {error.strerror}")
    matplotlib.use("Agg")
    # Tian's own steps lie outside the proven range.
    warnings.filterwarnings("ignore", ".*outside its proven range")
    set_up()
    for name in arguments.only:
        with contextlib.redirect_stdout(io.StringIO()) as tables:
            PAPERS[name].regenerate(arguments.folder)
        (arguments.folder / f"{name}.md").write_text(tables.getvalue(), encoding="utf-8")
        print(tables.getvalue(), end="", flush=True)
    print(f"The tables and figures are in {arguments.folder}.")


if __name__ == "__main__":
    main()
