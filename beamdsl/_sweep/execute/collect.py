"""One run of a sweep: record each batch as it comes, show progress, and know when to give up."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from tqdm import tqdm

from beamdsl._errors import BeamError
from beamdsl._results import netcdf
from beamdsl._results.rows import fill
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._sweep.execute.batch import Batch, stack_rows
from beamdsl._sweep.execute.checkpoints import Checkpoints
from beamdsl._sweep.execute.dispatch import Dispatcher
from beamdsl._sweep.execute.pools import Pool
from beamdsl._sweep.grid import Cells, point_text
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.resume import merge
from beamdsl._sweep.resume.provenance import Provenance

_EARLY_SOLVES, _EARLY_TRIALS = 20, 3


def _progress_bar(total: int, missing: int, shown: bool) -> tqdm:
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        initial=total - missing,
        unit=" solves",
        disable=not shown,
        postfix="starting (the very first run compiles the solver)" if missing else None,
        miniters=0,
        mininterval=0.1 if is_watched else 30,  # Or a night's log would be all progress.
    )


class Collector:
    """Fills the missing cells of `table`."""

    def __init__(self, plan: Plan, provenance: Provenance, results: xr.Dataset) -> None:
        self._plan, self._provenance, self.table = plan, provenance, results
        self._positions = merge.positions(plan.grid.coordinates(), results)
        self.used_global_random = False
        results.attrs = {**netcdf.STAMP, **results.attrs, **provenance.attrs()}
        for label in provenance.mended_methods:
            results["status"].loc[{"method": label}] = PENDING
            results["message"].loc[{"method": label}] = ""

    def missing_cells(self, retry_failed: bool) -> Cells:
        status = self.table["status"].values[np.ix_(*self._positions)]
        return self._plan.grid.cells_where((status == PENDING) | (status == FAILED) & retry_failed)

    def _places(self, cells: Cells) -> Cells:
        pairs = zip(self._positions, self._plan.grid.indices(cells), strict=True)
        shape = self.table.variables["status"].shape
        return np.ravel_multi_index([positions[index] for positions, index in pairs], shape)

    def _early_cells(self, cells: Cells) -> Cells:
        """The cells which, if they all fail, show a mistake and not a hard corner of the grid."""
        grid = self._plan.grid
        early = cells[: max(_EARLY_SOLVES, _EARLY_TRIALS * grid.size // grid.trials)]
        methods = self._positions[0][np.unique(grid.indices(early)[0])]
        status = self.table["status"].values
        failed = status == FAILED
        worked = (status != PENDING) & ~failed
        # An earlier run that went on through these methods' failures should be finished likewise.
        is_vouched_for = worked[methods].any() or (worked.any() and failed[methods].any())
        return early[:0] if is_vouched_for else early

    def _shown(self) -> xr.Dataset:
        return merge.as_shown(self.table, self._plan)

    def compute(self, cells: Cells, pool: Pool, path: Path | None, progress: bool) -> None:
        store = None if path is None else Checkpoints(path)
        if store:
            store.save(self._shown())
        try:
            self._fill(cells, pool, store, progress)
        finally:
            self.table.attrs |= self._provenance.attrs()
            if store and (self.table["status"].values == PENDING).all():
                store.discard()
            elif store:
                store.finish(self._shown())

    def _fill(self, cells: Cells, pool: Pool, store: Checkpoints | None, progress: bool) -> None:
        counts = {"failed": 0, "warned": 0}
        early, early_failures, details = self._early_cells(cells), 0, ""
        with _progress_bar(self._plan.grid.size, len(cells), progress) as bar:
            for batch in Dispatcher(self._plan, pool, cells):
                if batch is not None:
                    self._record(batch, store)
                    failed = batch.values["status"] == FAILED
                    counts["failed"] += failed.sum()
                    counts["warned"] += (batch.values["warnings"][~failed] > 0).sum()
                    bar.set_postfix({k: str(n) for k, n in counts.items() if n}, refresh=False)
                    if early.size and failed.all():
                        details = details or batch.traceback
                        early_failures += (batch.cells <= early[-1]).sum()
                        if early_failures == early.size:
                            raise self._give_up(cells, early, details)
                bar.update(0 if batch is None else len(batch.cells))
                if store and store.is_due:
                    store.save(self._shown())

    def _record(self, batch: Batch, store: Checkpoints | None) -> None:
        places = self._places(batch.cells)
        self.table = fill(self.table, places, batch.values)
        self.used_global_random |= batch.used_global_random
        for name, text in zip(("cpu", "versions"), batch.machine or (), strict=False):
            if text not in (lines := self.table.attrs.get(name, "").splitlines()):
                self.table.attrs[name] = "\n".join([*lines, text])
        if store:
            store.append(places, batch.values)

    def _give_up(self, cells: Cells, early: Cells, details: str) -> BeamError:
        """Forget the failures, so that the mended sweep starts clean, and describe the first."""
        message = self.table["message"].values.flat[self._places(early[:1])[0]]
        places = self._places(cells)
        places = places[self.table["status"].values.flat[places] == FAILED]
        blanks = stack_rows(self._plan.columns(), [{}] * len(places))
        self.table = fill(self.table, places, blanks)
        coordinates = self._plan.grid.coordinates().items()
        pairs = zip(coordinates, self._plan.grid.indices(early[:1]), strict=True)
        where = point_text({name: labels[at].item() for (name, labels), at in pairs})
        error = BeamError(
            f"The sweep stopped because all of its first {early.size:,} solves failed. "
            f"At {where}: {message}"
        )
        error.add_note(details)
        return error
