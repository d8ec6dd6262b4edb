"""From a file's name to its content: finding it, unpacking gzip, bzip2, xz or a zip of one file, and decoding text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TypeAlias

from sfpjax._files._common._errors import check_unpacked, reporting_damage

PathLike: TypeAlias = str | os.PathLike[str]

_OUTPUTS: ContextVar[Mapping[str, Path]] = ContextVar("outputs")
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"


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


def read_text(path: Path) -> str:
    """A file's text, unpacked if compressed, with "\\n" for every line ending and no byte-order mark."""
    with unpacked(path) as plain:
        raw = plain.read_bytes()
    text = _decode(raw).rstrip("\0" + _DOS_END_OF_FILE)
    if "\0" in text:
        raise ValueError("this is not a text file, or it is damaged: it holds zero bytes")
    # Files joined together have marks in the middle, and a double conversion leaves \r\r\n.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{ZERO WIDTH SPACE}", "")


def line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    # UTF-16 without a mark shows in the zero byte beside each ASCII character.
    start = raw[:512]
    for name, zeros, letters in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if encoding is None and zeros.count(0) > len(zeros) / 2 > letters.count(0):
            encoding = name
    if encoding:
        with reporting_damage():
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        return raw.decode("cp1252", errors="replace")
