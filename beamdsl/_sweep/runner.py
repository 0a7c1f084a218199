"""Run what is missing of a sweep: open its file, fill its table, and report how it went."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from beamdsl._errors import BeamError, InputError, warn
from beamdsl._files import PathLike
from beamdsl._sweep import netcdf, table
from beamdsl._sweep.batch import Batch, stack_rows
from beamdsl._sweep.definition import Definition
from beamdsl._sweep.dispatch import Dispatcher
from beamdsl._sweep.grid import Cells, point_text
from beamdsl._sweep.identity import first_array
from beamdsl._sweep.journal import journal_path
from beamdsl._sweep.layout import FAILED, PENDING
from beamdsl._sweep.lock import sole_writer
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.pools import Pool, open_pool
from beamdsl._sweep.results import selectable
from beamdsl._sweep.store import Store

_EARLY_SOLVES, _EARLY_TRIALS = 20, 3
_AZIMUTH_STEP = 0.5


def run(
    plan: Plan,
    path: PathLike | None,
    *,
    workers: Any,
    scheduler: Any,
    overwrite: bool,
    retry_failed: bool,
    progress: bool,
) -> xr.Dataset:
    array = first_array(plan)
    if "pattern" in plan.keep and plan.azimuths is None:
        lo, hi = getattr(array, "_field_of_view", (-90, 90))
        azimuths = np.linspace(lo, hi, round((hi - lo) / _AZIMUTH_STEP) + 1)
        plan = dataclasses.replace(plan, azimuths=azimuths)
    with contextlib.ExitStack() as stack:
        target = None if path is None else stack.enter_context(sole_writer(path))
        definition = Definition(plan)
        stored = None if overwrite or target is None else _stored(target, path, definition)
        current = _Run(plan, definition, table.lay_out(plan, stored, getattr(array, "sensors", 1)))
        cells = current.missing_cells(retry_failed)
        pool = stack.enter_context(contextlib.closing(open_pool(plan, workers, scheduler)))
        if cells.size or (target and journal_path(target).exists()):
            current.compute(cells, pool, target, progress)
    results = table.declared_part(current.table, plan)
    _report_failures(results)
    return selectable(results)


def _stored(target: Path, path: Any, definition: Definition) -> xr.Dataset | None:
    """The results already at `target`, if there are any and they are this sweep's."""
    if not target.exists() or not target.stat().st_size:
        return None
    advice = "Give another path, or replace it with overwrite=True (--overwrite)."
    try:
        stored = netcdf.read(path)
    except InputError as error:
        raise InputError(f"{error} {advice}") from error
    if stored.attrs["beamdsl_format"] != "sweep":
        raise InputError(f"{path} holds a solution, not a sweep. {advice}")
    if "status" in stored and (stored["status"].values == PENDING).all():
        return None
    if reason := definition.adopt(stored):
        raise InputError(f"{path} holds a different sweep: {reason}. {advice}")
    return stored


def _report_failures(results: xr.Dataset) -> None:
    failed = results["status"].values == FAILED
    if failed.any():
        first = dict(zip(results["status"].dims, np.argwhere(failed)[0], strict=True))
        where = point_text({str(dim): results[dim][at].item() for dim, at in first.items()})
        warn(
            f"{failed.sum():,} of {failed.size:,} solves failed, and have the status 'failed'. "
            f"The first is at {where}: {results['message'][first].item()}"
        )


class _Run:
    def __init__(self, plan: Plan, definition: Definition, results: xr.Dataset) -> None:
        self._plan, self._definition, self.table = plan, definition, results
        self._positions = table.positions(plan.grid.coordinates(), results)
        results.attrs = {**netcdf.STAMP, **results.attrs, **definition.attrs()}
        for label in definition.mended_methods:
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
        status = self.table["status"].values[methods]
        return early[:0] if ((status != PENDING) & (status != FAILED)).any() else early

    def _shown(self) -> xr.Dataset:
        return table.as_shown(self.table, self._plan)

    def compute(self, cells: Cells, pool: Pool, path: Path | None, progress: bool) -> None:
        store = None if path is None else Store(path)
        if store:
            store.checkpoint(self._shown())
        try:
            self._fill(cells, pool, store, progress)
        finally:
            self.table.attrs |= self._definition.attrs()
            if store and (self.table["status"].values == PENDING).all():
                store.discard()
            elif store:
                store.finish(self._shown())

    def _fill(self, cells: Cells, pool: Pool, store: Store | None, progress: bool) -> None:
        size, counts = self._plan.grid.size, {"failed": 0, "warned": 0}
        early, early_failures, details = self._early_cells(cells), 0, ""
        with tqdm(
            total=size, initial=size - len(cells), unit=" solves", disable=not progress, miniters=0
        ) as bar:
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
                if store and store.checkpoint_is_due:
                    store.checkpoint(self._shown())

    def _record(self, batch: Batch, store: Store | None) -> None:
        places = self._places(batch.cells)
        self.table = table.fill(self.table, places, batch.values)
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
        self.table = table.fill(self.table, places, blanks)
        coordinates = self._plan.grid.coordinates().items()
        pairs = zip(coordinates, self._plan.grid.indices(early[:1]), strict=True)
        where = point_text({name: labels[at].item() for (name, labels), at in pairs})
        error = BeamError(
            f"The sweep stopped because all of its first {early.size:,} solves failed. "
            f"At {where}: {message}"
        )
        error.add_note(details)
        return error
