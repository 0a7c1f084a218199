"""Keep a running sweep's results on disk, so that no way of stopping it loses them."""

import secrets
import time
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from beamdsl._results.journal import Journal, journal_path
from beamdsl._results.netcdf import write
from beamdsl._runtime.files import cannot_write
from beamdsl._sweep.execute.batch import Values

_CHECKPOINT_SECONDS = 5.0
# Rewriting a large file every few seconds would be quadratic. Waiting this many times as long as
# a rewrite takes keeps it a fixed share of the run, and the journal covers the wait.
_WAIT_PER_WRITE = 30


class Checkpoints:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._run = secrets.token_hex(8)
        self._journal: Journal | None = None
        self._due = 0.0
        self._quickest: float | None = None

    @property
    def checkpoint_is_due(self) -> bool:
        return time.monotonic() >= self._due

    def checkpoint(self, table: xr.Dataset) -> None:
        start = time.monotonic()
        write(table.assign_attrs(journal=self._run), self._path)
        took = time.monotonic() - start
        # The first write also pays for imports, and any one may be held up, so take the quickest.
        cost = 0.0 if self._quickest is None else min(self._quickest, took)
        self._quickest = cost or took
        self._due = start + max(_CHECKPOINT_SECONDS, _WAIT_PER_WRITE * cost)
        self.close()
        try:
            self._journal = Journal(self._path, self._run)
        except OSError as error:
            raise cannot_write(journal_path(self._path), error) from error

    def append(self, places: NDArray[Any], values: Values) -> None:
        assert self._journal is not None, "a checkpoint comes first"
        try:
            self._journal.append(places, values)
        except OSError as error:
            raise cannot_write(journal_path(self._path), error) from error

    def finish(self, table: xr.Dataset) -> None:
        self.close()
        write(table, self._path)
        journal_path(self._path).unlink(missing_ok=True)

    def discard(self) -> None:
        self.close()
        self._path.unlink(missing_ok=True)
        journal_path(self._path).unlink(missing_ok=True)

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()
        self._journal = None
