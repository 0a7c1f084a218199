"""Turn what a method returned into the numbers that are recorded."""

import math
import numbers
import reprlib
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError, SolverError
from beamdsl._model.beam import dispersion_of, output_of
from beamdsl._results.beams import tap_count, weights_of
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._results.text import storable
from beamdsl._sweep.binding import Binding
from beamdsl._sweep.metrics import LinkMetric
from beamdsl._sweep.recorded import Recorded
from beamdsl._sweep.trial import Trial

_REPORTED = (
    *("dispersion", "objective", "gap", "eigenvalue_ratio"),
    *("compile_seconds", "solve_seconds"),
)
_MAX_STATUS_LENGTH = 40


def reported(result: Any, seconds: float) -> dict[str, Any]:
    """What the result says of itself. The time of the whole call stands in for its own times."""
    row: dict[str, Any] = {"compile_seconds": 0.0}
    for name in _REPORTED:
        value = getattr(result, name, None)
        if isinstance(value, float | numbers.Real):
            row[name] = value
    row.setdefault("solve_seconds", max(seconds - row["compile_seconds"], 0.0))
    status = getattr(result, "status", None)
    row["status"] = "ok" if status is None else storable(str(status)[:_MAX_STATUS_LENGTH])
    if row["status"] in (FAILED, PENDING):
        raise SolverError(f"The method's result has the status {row['status']!r}.")
    return row


def checked_weights(result: Any, x: Complex) -> Complex:
    weights = weights_of(result, len(x))
    if weights.ndim > 1 and tap_count(weights) >= x.shape[1]:
        raise InputError(
            f"The method's weights have shape {weights.shape}, not ({len(x)},). Weights with taps "
            "have fewer taps than there are samples."
        )
    if not np.isfinite(weights).all():
        raise InputError("The weights must be finite, but there is a NaN or an infinity.")
    if not weights.any():
        raise InputError("The weights are all zeros, so there is no output to measure.")
    return weights


def unpadded(weights: Complex) -> Complex:
    """Stored weights, as the method gave them."""
    by_tap = weights.reshape(len(weights), -1)
    known = ~np.isnan(by_tap)
    by_tap = by_tap[known[:, 0]][:, known[0]]
    return by_tap if tap_count(by_tap) > 1 else by_tap[:, 0]


def scores(trial: Trial, weights: Complex, row: dict[str, Any]) -> dict[str, float]:
    """The SINR where it can be known, and the dispersion if the result has not given it."""
    scene, found = trial.scene, {}
    if "dispersion" not in row:
        found["dispersion"] = dispersion_of(output_of(weights, trial.x))
    if isinstance(scene, Recorded):
        return found
    found["sinr_db"] = float(scene.sinr_db(weights))
    if weights.ndim > 1:  # They are judged against the best weights of their own shape.
        optimum_for = getattr(scene, "_optimal_sinr_db", lambda _taps: math.nan)
        found["optimal_sinr_db"] = optimum_for(tap_count(weights))
    return found


def metric_values(name: str, metric: Binding, arguments: dict[str, Any]) -> dict[str, float]:
    if isinstance(target := metric.target, LinkMetric):
        return dict(zip(target._columns(name), target._values(**arguments), strict=True))
    value = metric.call(arguments)
    number = np.asarray(np.nan if value is None else value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise InputError(f"A metric must return one real number, not {reprlib.repr(value)}.")
    return {name: bool(number.item()) if number.dtype.kind == "b" else float(number.item())}
