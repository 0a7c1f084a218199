"""Cut a record into blocks, and gather what is found in each."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import whole_number
from beamdsl._errors import InputError, warn
from beamdsl._methods.tracking.follower import Follower
from beamdsl._model.model import ConfiguredModel, Model
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import as_samples, check_finite, sample_matrix, sensors_first
from beamdsl._solvers.choice import Settings

if TYPE_CHECKING:
    import xarray

_FACTS = ("objective", "gap", "dispersion", "eigenvalue_ratio")


def _sliceable(x: Any) -> Any:
    """`x` as (sensors, samples), still unread if it is a file."""
    x = sensors_first(x)
    return x if len(getattr(x, "shape", ())) == 2 and not hasattr(x, "iloc") else sample_matrix(x)


def _block_edges(samples: int, block: int) -> list[int]:
    """A remainder under half a block joins the block before it."""
    count = max(1, math.floor(samples / block + 0.5))
    return [*range(0, count * block, block), samples]


def track(
    model: Model | ConfiguredModel,
    x: Any,
    array: SensorArray | None = None,
    block: int | None = None,
    *,
    keep_output: bool = True,
) -> "xarray.Dataset":
    """Solve `model` on each `block` of samples in turn, keeping to one source and its phase.

    `x` (sensors, samples) is read a block at a time, so it may be a memory map. The default block
    is 32 samples for each sensor, and at least 256. The result has `weights` (block, sensor),
    `status`, `objective`, `gap`, `dispersion` and `eigenvalue_ratio` for each block and, unless
    `keep_output` is false, the recovered signal as `output` (sample).
    """
    import xarray

    settings = Settings()
    if isinstance(model, ConfiguredModel):
        settings = Settings(model.solver, model.tolerance, model.max_iterations)
        model = model.model
    if not isinstance(model, Model):
        raise InputError(
            "track needs a model first, from blind(), trace_norm() or minimize(), and then the "
            f"samples: track(blind(), x). It was given a {type(model).__name__}."
        )
    x = _sliceable(x)
    sensors, samples = x.shape
    block = max(256, 32 * sensors) if block is None else whole_number("block", block, at_least=2)
    edges = _block_edges(samples, block)
    weights = np.zeros((len(edges) - 1, sensors), complex)
    facts = np.full((len(_FACTS), len(weights)), np.nan)
    output = np.zeros(samples if keep_output else 0, complex)
    statuses = []
    follower = Follower(model, array, settings)
    with one_blas_thread:
        for index, (start, stop) in enumerate(itertools.pairwise(edges)):
            part = sample_matrix(x[:, start:stop])
            check_finite(part, start)
            part = (
                as_samples(part, array) if index == 0 and part.any() else part.astype(complex, "C")
            )
            solution, status = follower.step(part)
            statuses.append(status)
            if solution is None:
                continue
            weights[index] = solution.weights
            if status != "held":
                facts[:, index] = [getattr(solution, name) for name in _FACTS]
            if keep_output:
                output[start:stop] = solution.weights.conj() @ part
    if not weights.any():
        raise follower.refusal or InputError(
            "The samples are all zeros, so there is no signal to follow."
        )
    _warn_of_lapses(statuses)
    variables: dict[str, Any] = {"weights": (("block", "sensor"), weights)}
    variables |= {name: ("block", row) for name, row in zip(_FACTS, facts, strict=True)}
    variables["status"] = ("block", statuses)
    if keep_output:
        variables["output"] = ("sample", output)
    spans = {"start": ("block", edges[:-1]), "stop": ("block", edges[1:])}
    coordinates = {"block": np.arange(len(weights)), "sensor": np.arange(sensors), **spans}
    return xarray.Dataset(variables, coordinates, {"model": str(model), "block_samples": block})


def _warn_of_lapses(statuses: list[str]) -> None:
    lapses = sum(status in ("held", "searching") for status in statuses)
    if lapses:
        warn(
            f"The source was not found in {lapses:,} of {len(statuses):,} blocks. Their status is "
            '"held" (the last good weights are used) or "searching" (there are none yet). '
            "If the source was there, use longer blocks."
        )
    if unproven := len(statuses) - lapses - statuses.count("optimal"):
        warn(f"{unproven:,} of {len(statuses):,} blocks are not proven optimal; see their status.")
