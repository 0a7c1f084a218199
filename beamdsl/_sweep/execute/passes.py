"""The two passes of a run: add new metrics to stored solves, and then do the missing solves."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from tqdm import tqdm

from beamdsl._errors import BeamError, warn
from beamdsl._results.schema import FAILED, LACKS_METRICS, PENDING, Values
from beamdsl._sweep.execute.batch import Batch, stack_rows
from beamdsl._sweep.execute.collect import Collector
from beamdsl._sweep.execute.dispatch import Dispatcher
from beamdsl._sweep.execute.pools import Pool
from beamdsl._sweep.grid import Cells, Grid

# Enough to tell a mistake from a hard corner of the grid, or from bad luck.
_EARLY_SOLVES, _EARLY_TRIALS = 20, 3
# How far a score may move when a solve is repeated: by a solver's tolerance, and no visible amount.
_SAME_SCORE = {"sinr_db": 0.01, "dispersion": 1e-4}


def _progress_bar(total: int, missing: int, shown: bool, title: str | None) -> tqdm:
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=title,
        total=total,
        initial=total - missing,
        unit=" solves",
        disable=not shown,
        postfix="starting (the very first run compiles the solver)",
        miniters=0,
        mininterval=0.1 if is_watched else 30,  # Or a night's log would be all progress.
    )


def _watch(
    run: Collector, batches: Iterator[Batch | None], bar: tqdm, record: Callable[[Batch], None]
) -> None:
    counts: Counter[str] = Counter()
    with bar:
        for batch in batches:
            if batch is not None:
                run.take_note_of(batch)
                record(batch)
                failed = batch.values["status"] == FAILED
                warned = (batch.values["warnings"] > 0) & ~failed
                counts.update(failed=failed.sum(), warned=warned.sum())
                bar.set_postfix({k: str(n) for k, n in counts.items() if n}, refresh=False)
            bar.update(0 if batch is None else len(batch.cells))
            run.save_if_due()


def _early(grid: Grid, cells: Cells) -> Cells:
    return cells[: max(_EARLY_SOLVES, _EARLY_TRIALS * grid.size // grid.trials)]


def _stopped(message: str, traceback: str) -> BeamError:
    error = BeamError(message)
    error.add_note(traceback)
    return error


def cells_lacking_metrics(run: Collector) -> Cells:
    if LACKS_METRICS not in run.table:
        return np.empty(0, np.int64)
    return run.plan.grid.cells_where(run.on_grid(LACKS_METRICS) > 0)


def missing_cells(run: Collector, retry_failed: bool) -> Cells:
    status = run.on_grid("status")
    return run.plan.grid.cells_where((status == PENDING) | (status == FAILED) & retry_failed)


class AddMetrics:
    """Fill in the metrics that stored solves lack, and change no number that they have.

    A metric that is in the file can no longer be mended. So while it is `on_probation`, in the
    early cells, any failure stops the run, with nothing saved.
    """

    def __init__(self, run: Collector, cells: Cells, on_probation: bool) -> None:
        self._run, self._cells = run, cells
        self._names = [each for name in run.plan.metrics for each in run.plan.metric_columns(name)]
        self._unproven = set(_early(run.plan.grid, cells).tolist() if on_probation else ())
        self._failures: list[str] = []
        self._strays = 0

    def complete(self, pool: Pool, progress: bool) -> None:
        run, count = self._run, len(self._cells)
        batches = Dispatcher(run.plan, pool, self._cells, self._stored_rows)
        _watch(run, iter(batches), _progress_bar(count, count, progress, "metrics"), self._record)
        if self._failures:
            warn(
                f"{len(self._failures):,} of {count:,} stored solves still lack the new metric, "
                f"and the next run will try them again. {self._failures[0]}"
            )
        if self._strays:
            warn(
                f"{self._strays:,} of {count:,} solves came out differently when they were "
                "repeated for the new metric, perhaps under other versions of the libraries. The "
                "stored numbers stand, and the metric is that of the repeat."
            )

    def _stored_rows(self, cells: Cells) -> Values:
        return self._run.take(cells, [*self._names, "weights"])

    def _record(self, batch: Batch) -> None:
        run, failed = self._run, batch.values["status"] == FAILED
        for cell, message in zip(batch.cells[failed], batch.values["message"][failed], strict=True):
            self._failures.append(f"At {run.where(cell)}: {message}")
            if cell in self._unproven:
                raise _stopped(
                    "The new metric failed, so the file is as it was. A metric may return None "
                    f"where it has no value. {self._failures[-1]}",
                    batch.traceback,
                )
        cells, new = batch.cells[~failed], {k: each[~failed] for k, each in batch.values.items()}
        score = "sinr_db" if run.plan.has_sinr else "dispersion"
        old = run.take(cells, [*self._names, score])
        if score in new and score not in self._names:  # The user may have taken that name.
            with np.errstate(invalid="ignore"):
                self._strays += int(np.sum(abs(new[score] - old[score]) > _SAME_SCORE[score]))
        values = {name: np.where(np.isnan(old[name]), new[name], old[name]) for name in self._names}
        run.record(cells, values | {LACKS_METRICS: np.zeros(len(cells), np.int8)})
        self._unproven.difference_update(cells.tolist())
        if not self._unproven:
            run.start_saving()


class SolveMissing:
    """Do the solves that the table lacks, but give up if all the early ones fail."""

    def __init__(self, run: Collector, cells: Cells) -> None:
        self._run, self._cells = run, cells
        self._early = _early(run.plan.grid, cells)
        if self._is_vouched_for():
            self._early = self._early[:0]
        self._early_failures, self._traceback = 0, ""

    def _is_vouched_for(self) -> bool:
        """An earlier run that went on through these methods' failures is finished likewise."""
        own, every = self._run.statuses_of_methods(self._early), self._run.table["status"].values
        own_worked, any_worked = (((s != PENDING) & (s != FAILED)).any() for s in (own, every))
        return bool(own_worked or (any_worked and (own == FAILED).any()))

    def complete(self, pool: Pool, progress: bool) -> None:
        run = self._run
        bar = _progress_bar(run.plan.grid.size, len(self._cells), progress, None)
        _watch(run, iter(Dispatcher(run.plan, pool, self._cells)), bar, self._record)

    def _record(self, batch: Batch) -> None:
        self._run.record(batch.cells, batch.values)
        if (batch.values["status"] != FAILED).any():
            self._run.start_saving()
        elif self._early.size:
            self._traceback = self._traceback or batch.traceback
            self._early_failures += (batch.cells <= self._early[-1]).sum()
            if self._early_failures == self._early.size:
                raise self._give_up()

    def _give_up(self) -> BeamError:
        """Forget the failures, so that the mended sweep starts clean, and describe the first."""
        run, early = self._run, self._early
        (message,) = run.take(early[:1], ["message"])["message"]
        failed = self._cells[run.take(self._cells, ["status"])["status"] == FAILED]
        run.record(failed, stack_rows(run.plan.columns(), [{}] * len(failed)))
        return _stopped(
            f"The sweep stopped because all of its first {early.size:,} solves failed. "
            f"At {run.where(early[0])}: {message}",
            self._traceback,
        )
