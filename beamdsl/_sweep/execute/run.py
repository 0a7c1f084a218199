"""Run what is missing of a sweep: claim its file, see what is there, and report how it went."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._errors import InputError, warn
from beamdsl._results import netcdf
from beamdsl._results.dataset import selectable
from beamdsl._results.journal import journal_path
from beamdsl._results.lock import sole_writer
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._runtime.files import PathLike
from beamdsl._sweep.execute import passes
from beamdsl._sweep.execute.collect import Collector
from beamdsl._sweep.execute.pools import open_pool
from beamdsl._sweep.grid import point_text
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.probe import probed
from beamdsl._sweep.resume import merge
from beamdsl._sweep.resume.provenance import Provenance


def run_plan(
    plan: Plan,
    path: PathLike | None,
    *,
    workers: Any,
    scheduler: Any,
    overwrite: bool,
    retry_failed: bool,
    progress: bool,
) -> xr.Dataset:
    plan, sensors = probed(plan)
    with contextlib.ExitStack() as stack:
        target = None if path is None else stack.enter_context(sole_writer(path))
        provenance = Provenance(plan)
        stored = None if overwrite or target is None else _stored(target, path, provenance)
        has_new_metric = stored is not None and not plan.metrics.keys() <= stored.data_vars.keys()
        current = Collector(plan, provenance, merge.lay_out(plan, stored, sensors), target)
        del stored  # It may be large.
        lacking = passes.cells_lacking_metrics(current)
        missing = passes.missing_cells(current, retry_failed)
        pool = open_pool(plan, workers, scheduler, max(lacking.size, missing.size))
        stack.callback(pool.close)
        # Old results are spared until the passes have something to put in their place.
        spares_file = target and target.exists() and (overwrite or has_new_metric)
        if target and not spares_file and (missing.size or journal_path(target).exists()):
            current.start_saving()
        stack.callback(current.finish)
        if lacking.size:
            passes.AddMetrics(current, lacking, has_new_metric).complete(pool, progress)
        if missing.size:
            passes.SolveMissing(current, missing).complete(pool, progress)
    results = merge.declared_part(current.table, plan)
    _report_failures(results)
    if current.used_global_random:
        warn(
            "Something in the sweep drew from np.random's global state, so its numbers cannot be "
            "repeated. Give that function a parameter named rng, and draw from that."
        )
    return selectable(results)


def _stored(target: Path, path: Any, provenance: Provenance) -> xr.Dataset | None:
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
    if reason := provenance.adopt(stored):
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
