"""Keep a running sweep's results on disk, so that no way of stopping it loses them."""

import contextlib
import secrets
import time
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from beamdsl._errors import warn
from beamdsl._results.journal import Journal, journal_path, remove_journal
from beamdsl._results.netcdf import write
from beamdsl._runtime.files import FileInUse, cannot_write
from beamdsl._sweep.execute.batch import Values

_CHECKPOINT_SECONDS = 5.0  # How stale the file may be for readers that know no journal.
# Rewriting a large file every few seconds would be quadratic. Waiting this many times as long as
# a rewrite takes keeps it a fixed share of the run, and the journal covers the wait.
_WAIT_PER_WRITE = 30


class Checkpoints:
    """Rewrites the file now and then, and appends each batch in between to its journal."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._run = secrets.token_hex(8)
        self._journal: Journal | None = None
        self._due = 0.0
        self._quickest: float | None = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, results: xr.Dataset) -> None:
        start = time.monotonic()
        try:
            write(results.assign_attrs(journal=self._run), self._path)
        except FileInUse:
            if self._journal is None:  # No file names this run yet, so no journal can cover it.
                raise
            self._put_off(time.monotonic() - start)  # The journal goes on, so nothing is lost.
            return
        took = time.monotonic() - start
        # The first write also pays for imports, and any one may be held up, so take the quickest.
        cost = 0.0 if self._quickest is None else min(self._quickest, took)
        self._quickest = cost or took
        self._put_off(cost)
        self._close_journal()
        try:
            self._journal = Journal(self._path, self._run)
        except OSError as error:
            raise cannot_write(journal_path(self._path), error) from error

    def _put_off(self, cost: float) -> None:
        self._due = time.monotonic() + max(_CHECKPOINT_SECONDS, _WAIT_PER_WRITE * cost)

    def append(self, places: NDArray[Any], values: Values) -> None:
        assert self._journal is not None, "a checkpoint comes first"
        try:
            self._journal.append(places, values)
        except OSError as error:
            raise cannot_write(journal_path(self._path), error) from error

    def finish(self, results: xr.Dataset) -> None:
        self._close_journal()
        try:
            write(results, self._path)
        except FileInUse:
            warn(
                f"Another program has {self._path} open, so the last results are in "
                f"{journal_path(self._path).name} beside it. load_results reads both. To join "
                "them, close that program and run the sweep again."
            )
        else:
            remove_journal(self._path)

    def discard(self) -> None:
        self._close_journal()
        with contextlib.suppress(FileNotFoundError, PermissionError):
            self._path.unlink()
        remove_journal(self._path)

    def _close_journal(self) -> None:
        if self._journal is not None:
            self._journal.close()
