"""Compressed files: gzip, bzip2, xz, and a zip archive of one file."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from sfpjax._files._common._errors import reporting_damage
from sfpjax._files._common._limits import check_unpacked

ZIP = (b"PK\x03\x04", b"PK\x05\x06")


def zip_members(path: Path) -> list[zipfile.ZipInfo]:
    """The files of an archive, without those that macOS adds."""
    with reporting_damage(), zipfile.ZipFile(path) as archive:
        return [one for one in archive.infolist() if not one.is_dir() and not one.filename.startswith("__MACOSX/")]


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or if it is compressed a temporary copy of its content."""
    with ExitStack() as stack:
        if (packed := _open_packed(path, stack)) is None:
            yield path
            return
        copy = Path(stack.enter_context(TemporaryDirectory())) / "unpacked"
        with packed, copy.open("wb") as file:
            while True:
                with reporting_damage():
                    chunk = packed.read(1 << 24)
                if not chunk:
                    break
                check_unpacked(file.tell() + len(chunk))
                file.write(chunk)
        yield copy


def _open_packed(path: Path, stack: ExitStack) -> IO[bytes] | BufferedIOBase | None:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"\x1f\x8b"):
        return gzip.open(path)
    if re.match(rb"BZh[1-9]", start):
        return bz2.open(path)
    if start == b"\xfd7zXZ\0":
        return lzma.open(path)
    # An archive of one .npy file is a .npz file, whose array has a name.
    if start.startswith(ZIP) and len(members := zip_members(path)) == 1 and not members[0].filename.endswith(".npy"):
        with reporting_damage():
            return stack.enter_context(zipfile.ZipFile(path)).open(members[0])
    return None
