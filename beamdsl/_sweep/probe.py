"""Look at a sweep's scenes before it runs, to learn what its results will hold."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

from beamdsl._results.beams import azimuth_grid
from beamdsl._sweep.grid import Point
from beamdsl._sweep.plan import Plan, check_recorded
from beamdsl._sweep.recorded import Recorded
from beamdsl._sweep.trial import Trial

_AZIMUTH_STEP = 0.5  # Degrees. Stored sweeps have their patterns on this grid, so it must stay.


def quietly(build: Callable[[], Any]) -> Any:
    """`build()`, or None if it fails. Errors and warnings are for the trials to report."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception, SystemExit):
        return build()
    return None


def first_trial(plan: Plan, point: Point | None = None) -> Trial:
    """Trial 0 at `point`, and at the first value of each axis that it leaves out."""
    first = {name: values[0] for name, values in plan.grid.axes.items()}
    return Trial(plan, {**first, **(point or {})}, 0)


def _scene_at(plan: Plan, point: Point) -> Any:
    return quietly(lambda: first_trial(plan, point).scene)


def _simulates_any(plan: Plan) -> bool:
    """Whether any scene is simulated. Each that is a recording is checked on the way."""
    simulates = False
    for point in plan.grid.points(plan.scene.axes):
        if isinstance(scene := _scene_at(plan, point), Recorded):
            check_recorded(plan, scene, int(point.get("samples", max(plan.lengths))))
        elif scene is not None:
            simulates = True
    return simulates


def probed(plan: Plan) -> tuple[Plan, int]:
    """The plan with what only its scenes can tell, and the first scene's number of sensors."""
    scene = _scene_at(plan, {})
    array = getattr(scene, "array", None)
    if "pattern" in plan.keep and plan.azimuths is None:
        plan = dataclasses.replace(plan, azimuths=azimuth_grid(array, _AZIMUTH_STEP))
    if isinstance(scene, Recorded):
        return dataclasses.replace(plan, has_sinr=_simulates_any(plan)), len(scene.x)
    return plan, getattr(array, "sensors", 1)
