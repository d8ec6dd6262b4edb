"""Refusals that name the file, the place and the cause, among them of sizes that are too large to allocate."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from sfpjax._host import unknown

_NAMES_SHOWN = 20
_SETTING = "SFPJAX_MAX_ENTRIES"
_DEFAULT_MAX_ENTRIES = 10**9


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put `place` before the message of an error in the user's input. Places nest, outermost first."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error.__cause__
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{place}: {error}") from None


def damaged(detail: object) -> ValueError:
    return ValueError(f"the file is damaged or cut short ({detail})")


def too_new(version: object, newest: int) -> ValueError:
    return ValueError(f"the file has version {version}, and this sfpjax reads up to version {newest}; upgrade sfpjax")


@contextmanager
def reporting_damage() -> Iterator[None]:
    """Surround a library's reader, which answers a damaged file with an exception of any type."""
    try:
        yield
    except MemoryError:
        raise ValueError("the array does not fit in memory") from None
    except Exception as error:
        raise damaged(str(error) or type(error).__name__) from error


def quoted(text: str) -> str:
    """The user's text, short enough for a message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(names: Iterable[str]) -> str:
    names = list(names)
    rest = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return (", ".join(names[:_NAMES_SHOWN]) or "none") + rest


def choose(name: str | None, names: Iterable[str], what: str) -> str:
    """The one of `names` that the user means: in any case if that is clear, or the only one if none is named."""
    names = list(names)
    if name is None:
        if len(names) == 1:
            return names[0]
        if not names:
            raise ValueError(f"the file holds no {what}")
        raise ValueError(f"name the {what} to read, as in FILE:{names[0]}; the choices are {listing(names)}")
    if name in names:
        return name
    matches = [known for known in names if known.lower() == name.lower()]
    if len(matches) == 1:
        return matches[0]
    shown = get_close_matches(name, names, _NAMES_SHOWN, cutoff=0) if len(names) > _NAMES_SHOWN else names
    raise ValueError(unknown(what, name, shown))


def known_keys(table: Mapping[str, object], keys: Iterable[str]) -> dict[str, object]:
    """The table with its keys spelt as in `keys`."""
    keys, result = list(keys), {}
    for given, value in table.items():
        key = choose(given, keys, "key")
        if key in result:
            raise ValueError(f"{key} is given twice")
        result[key] = value
    return result


def _max_entries() -> int:
    setting = os.environ.get(_SETTING) or _DEFAULT_MAX_ENTRIES
    try:
        return int(float(setting))
    except (ValueError, OverflowError):
        raise ValueError(f"{_SETTING} must be a number such as 2e9, not {setting!r}") from None


def _refuse_above(limit: int, count: int, claim: str, unit: str) -> None:
    if count > limit:
        raise ValueError(
            f"{claim} is over the limit of {limit:,} {unit}; if the size is right, raise the "
            f"environment variable {_SETTING}"
        )


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(str(side) for side in shape)


def check_dense(shape: Sequence[int]) -> None:
    if any(side < 0 for side in shape):
        raise damaged(f"it gives the size {shape_text(shape)}")
    entries = math.prod(max(int(side), 1) for side in shape)
    _refuse_above(_max_entries(), entries, f"an array of size {shape_text(shape)}", "entries")


def check_sparse(shape: Sequence[int], stored: int = 0) -> None:
    """The sides count too: each costs an index array, and a dense vector in any problem."""
    if len(shape) not in (1, 2) or min(*shape, stored) < 0:
        raise damaged(f"it gives a sparse matrix of size {shape_text(shape)} with {stored} entries")
    claim = f"a sparse matrix of size {shape_text(shape)}"
    _refuse_above(_max_entries() // 10, max(shape), claim, "rows or columns")
    _refuse_above(_max_entries(), stored, f"{claim} with {stored:,} entries", "entries")


def check_unpacked(size: int) -> None:
    _refuse_above(4 * _max_entries(), size, "the unpacked file", "bytes")
