"""Run what is missing of a sweep: claim its file, see what is there, and report how it went."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._errors import InputError, warn
from beamdsl._runtime.files import PathLike
from beamdsl._sweep import netcdf, table
from beamdsl._sweep.definition import Definition
from beamdsl._sweep.grid import point_text
from beamdsl._sweep.identity import first_array
from beamdsl._sweep.journal import journal_path
from beamdsl._sweep.layout import FAILED, PENDING
from beamdsl._sweep.lock import sole_writer
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.pools import open_pool
from beamdsl._sweep.results import selectable
from beamdsl._sweep.run import Run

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
        current = Run(plan, definition, table.lay_out(plan, stored, getattr(array, "sensors", 1)))
        cells = current.missing_cells(retry_failed)
        pool = open_pool(plan, workers, scheduler, cells.size)
        stack.callback(pool.close)
        if cells.size or (target and journal_path(target).exists()):
            current.compute(cells, pool, target, progress)
    results = table.declared_part(current.table, plan)
    _report_failures(results)
    if current.used_global_random:
        warn(
            "Something in the sweep drew from np.random's global state, so its numbers cannot be "
            "repeated. Give that function a parameter named rng, and draw from that."
        )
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
