"""Finding the user's file, and telling its format from its name."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_OUTPUTS: ContextVar[Mapping[str, Path]] = ContextVar("outputs")


@contextmanager
def refusing_to_read(outputs: Mapping[str, Path]) -> Iterator[None]:
    """Let the block read none of the files that these flags name, so that no result is written over an input."""
    token = _OUTPUTS.set(outputs)
    try:
        yield
    finally:
        _OUTPUTS.reset(token)


def suffix_of(path: Path) -> str:
    """The extension in lower case, with the one before it if it is .gz."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() + suffix if suffix == ".gz" else suffix


def find_file(name: PathLike) -> Path:
    """The file of that name. A name written on Windows may have backslashes and the wrong case."""
    path = Path(os.path.expanduser(name))
    if not path.exists():
        found = Path()
        for part in Path(str(path).replace("\\", "/")).parts:
            if not (found / part).exists():
                names = os.listdir(found) if found.is_dir() else []
                matches = [other for other in names if other.lower() == part.lower()]
                if len(matches) != 1:
                    hint = "".join(f"; did you mean {other!r}?" for other in get_close_matches(part, names, 1, 0.7))
                    raise FileNotFoundError(f"{path}: no such file{hint}")
                part = matches[0]
            found /= part
        path = found
    if not path.is_file():
        raise ValueError(f"{path}: this is {'a folder' if path.is_dir() else 'a device or a pipe'}, not a file")
    for flag, output in _OUTPUTS.get({}).items():
        if output.exists() and output.samefile(path):
            raise ValueError(f"{output} holds the problem's data or another input; give {flag} another name.")
    return path
