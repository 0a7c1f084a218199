"""The file beside a result file to which a run appends each batch, between checkpoints.

Each line is JSON. It names the run, so that it is never applied to a file with another layout.
"""

import base64
import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._results.schema import Values

_SYNC_SECONDS = 2.0  # The most that a power cut loses. Syncing every batch would slow the run.


def journal_path(path: Path) -> Path:
    return path.with_name(path.name + ".journal")


def remove_journal(path: Path) -> None:
    # Windows keeps a file that is being read. No result file names its run now, so it is inert.
    with contextlib.suppress(FileNotFoundError, PermissionError):
        journal_path(path).unlink()


def _pack(array: NDArray[Any]) -> Any:
    if array.dtype == object:
        return array.tolist()
    content = base64.b64encode(array.tobytes()).decode()
    return {"type": array.dtype.str, "shape": array.shape, "base64": content}


def _unpack(packed: Any) -> NDArray[Any]:
    if isinstance(packed, list):
        return np.array(packed, dtype=object)
    content = base64.b64decode(packed["base64"], validate=True)
    return np.frombuffer(content, packed["type"]).reshape(packed["shape"])


class Journal:
    def __init__(self, path: Path, run: str) -> None:
        self._file = journal_path(path).open("wb")
        self._run = run
        self._synced = time.monotonic()

    def append(self, places: NDArray[Any], values: Values) -> None:
        packed = {name: _pack(array) for name, array in values.items()}
        entry = {"run": self._run, "places": _pack(places), "values": packed}
        self._file.write(json.dumps(entry).encode() + b"\n")
        self._file.flush()
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # On a full disk, the last line stays torn.
            self._file.close()


def read_journal(path: Path, run: str) -> Iterator[tuple[NDArray[Any], Values]]:
    """The batches that `run` wrote whole."""
    with contextlib.suppress(FileNotFoundError), journal_path(path).open("rb") as lines:
        for line in lines:
            try:
                entry = json.loads(line)
                if entry["run"] != run:
                    return
                values = {name: _unpack(packed) for name, packed in entry["values"].items()}
                places = _unpack(entry["places"])
            except (AttributeError, KeyError, TypeError, ValueError):
                return
            yield places, values
