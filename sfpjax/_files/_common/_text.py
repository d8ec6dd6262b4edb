"""The one place where a file's bytes become text."""

import codecs
from pathlib import Path

from sfpjax._files._common._compression import unpacked
from sfpjax._files._common._errors import reporting_damage

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"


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
