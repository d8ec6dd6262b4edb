"""Files that appear whole or not at all, on file systems that may be full, refuse a rename, or have no locks."""

import errno
import os
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds.

    A file that is replaced hands on its permissions and its group.
    """
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    old = target.stat() if target.exists() else None
    try:
        temporary.touch(0o666 if old is None else 0o600)
        yield temporary
        _flush(temporary)
        if old is not None:
            with suppress(OSError, AttributeError):  # the user may not be in that group, and Windows has none
                os.chown(temporary, -1, old.st_gid)
            with suppress(OSError):  # as on FAT
                temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def save(path: Path, write: Callable[[Path], object]) -> None:
    """Write finished work to `path`, whole or not at all. Failing that, keep it elsewhere and raise with its name."""
    try:
        with atomic_path(path) as temporary:
            write(temporary)
    except OSError as error:
        spare = _save_in(path.parent, path, write) or _save_in(None, path, write)
        kept = f"The result is kept in {spare}" if spare else "Neither can a file in the temporary folder"
        raise type(error)(f"{path}: it cannot be written ({error.strerror or error}). {kept}") from error


def _save_in(folder: Path | None, path: Path, write: Callable[[Path], object]) -> Path | None:
    """Write under a new name like `path`, by default in the temporary folder. It needs no rename."""
    spare = None
    try:
        descriptor, name = tempfile.mkstemp(path.suffix, f"{path.stem[:50]}-", folder)
        os.close(descriptor)
        write(spare := Path(name))
        _flush(spare)
    except OSError:
        if spare is not None:
            with suppress(OSError):
                spare.unlink()
        return None
    return spare


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some file systems cannot
                raise


def has_locks(folder: Path) -> bool:
    """Whether files in the folder can be locked, which some clusters do not allow. Raises if none can be made."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True
