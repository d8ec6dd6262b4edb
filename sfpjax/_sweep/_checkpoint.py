"""Checkpoints: a folder of chunks, each a set of finished runs with the identity of their sweep.

No chunk depends on another file, so a torn one costs only its own runs. docs/sweeps.md gives the format.
"""

import json
import logging
import os
import time
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import filelock
import numpy as np

from sfpjax._engine import Engine
from sfpjax._host import atomic_path, has_locks, warn
from sfpjax._sweep._identity import Differences, Identity, comparer, identify, why_not_resumable
from sfpjax._sweep._results import Results
from sfpjax._sweep._runs import Runs

FORMAT = 1

_SHORTEST_WAIT, _LONGEST_WAIT = 0.5, 30  # seconds between chunks, which grow with the sweep's age
_CHUNK_BYTES = 2**26
_TORN = (zipfile.BadZipFile, EOFError, KeyError, ValueError, NotImplementedError, RuntimeError)


class Checkpoint:
    """Saves the runs that `add` is told of."""

    def __init__(self, folder: Path, identity: Identity, results: Results, done: np.ndarray) -> None:
        self.done = done  # by earlier calls
        self._folder, self._identity, self._results = folder, identity, results
        self._unsaved: list[np.ndarray] = []
        self._opened = self._due = time.monotonic()
        self._failing = False

    def add(self, numbers: np.ndarray) -> None:
        """Note that these runs are in the results, and save them soon."""
        self._unsaved += [numbers] * bool(numbers.size)
        if self._unsaved and (now := time.monotonic()) >= self._due:
            self._due = now + min(max((now - self._opened) / 100, _SHORTEST_WAIT), _LONGEST_WAIT)
            self.save()

    def save(self) -> None:
        """Write what is unsaved. If the disk refuses, the sweep carries on and tries again later."""
        columns = self._results.columns
        header = json.dumps({"format": FORMAT, "arrays": sorted(["runs", *columns]), **self._identity}).encode()
        while self._unsaved:
            most = max(_CHUNK_BYTES // sum(column[0].nbytes for column in columns.values()), 1)
            numbers, later = np.split(np.concatenate(self._unsaved), [most])
            arrays = {name: column[numbers] for name, column in columns.items()}
            try:
                with atomic_path(self._folder / f"chunk-{uuid.uuid4().hex}.npz") as partial:
                    np.savez(partial, header=np.frombuffer(header, np.uint8), runs=numbers, **arrays)
            except OSError as error:
                if not self._failing:
                    self._failing = True
                    warn(f"Cannot write to the checkpoint {self._folder}: {error.strerror}. The sweep goes on unsaved.")
                return
            self._unsaved = [later] * bool(later.size)


@contextmanager
def open_checkpoint(
    path: str | os.PathLike[str], runs: Runs, engine: Engine, lanes: int | None, results: Results
) -> Iterator[Checkpoint]:
    """Put the saved runs into `results`, and hold the folder until the sweep ends, however it ends."""
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"A checkpoint is a folder, but {folder} is a file. Give another path.")
    identity, done, seen = identify(runs, engine, lanes), np.zeros(runs.size, bool), set[Path]()
    differences = comparer(identity, runs, lanes)

    def read_new_chunks() -> list[Path]:
        new = sorted(set(folder.glob("chunk-*.npz")) - seen)
        torn = [chunk for chunk in new if not _read_chunk(chunk, differences, results, done)]
        seen.update(set(new).difference(torn))
        return torn

    read_new_chunks()  # before anything is written, so that another sweep's folder is left untouched
    for reason in why_not_resumable(identity):
        logging.getLogger("sfpjax").warning("The checkpoint %s cannot be resumed: %s.", folder, reason)
    folder.mkdir(parents=True, exist_ok=True)
    # Without a lock, a second process repeats work but spoils nothing. A partial file may then be its next chunk.
    locks = has_locks(folder)
    with _locked(folder) if locks else nullcontext():
        for leftover in (*read_new_chunks(), *(folder.glob(".partial-*.npz") if locks else ())):
            leftover.unlink(missing_ok=True)
        checkpoint = Checkpoint(folder, identity, results, done)
        try:
            yield checkpoint
        finally:
            checkpoint.save()


def _locked(folder: Path) -> filelock.AcquireReturnProxy:
    lock = filelock.FileLock(folder / ".lock")
    try:
        return lock.acquire(blocking=False)
    except filelock.Timeout:
        logging.getLogger("sfpjax").warning("Another process is working on the checkpoint %s; waiting for it.", folder)
        return lock.acquire()


def _read_chunk(chunk: Path, differences: Differences, results: Results, done: np.ndarray) -> bool:
    """Take in a chunk's runs, unless it is torn."""
    try:
        with chunk.open("rb") as file, zipfile.ZipFile(file) as archive:
            intact = archive.testzip() is None  # NumPy can stop reading before a checksum is compared
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False)) if intact else {}
        saved = json.loads(arrays.pop("header").tobytes())
    except PermissionError:
        raise
    except (*_TORN, OSError):
        return False
    if saved["format"] > FORMAT:
        raise ValueError(f"The checkpoint {chunk.parent} has format {saved['format']}; upgrade sfpjax to read it.")
    if sorted(arrays) != saved["arrays"]:  # a damaged directory can hide some of them
        return False
    if found := differences(saved, arrays):
        raise ValueError(
            f"The checkpoint {chunk.parent} belongs to another sweep, and is left untouched. What differs: "
            f"{'; '.join(found)}. Give another folder, or delete this one to start again."
        )
    numbers = arrays.pop("runs")
    results.store(numbers, arrays)
    done[numbers] = True
    return True
