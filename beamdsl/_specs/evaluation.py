"""Evaluate a spec at a user's weights, by lowering it as a solve would."""

from typing import Any

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex, complex_array
from beamdsl._errors import InputError
from beamdsl._program.lifting import as_functions
from beamdsl._program.program import Program
from beamdsl._samples import NoSamples, as_samples, given_data
from beamdsl._specs.draft import Draft


def draft_for_weights(
    spec: object, weights: Any, x: Any, array: SensorArray | None, covariance: Any
) -> tuple[Draft, Complex]:
    """An empty draft in which to evaluate a spec at a user's weights; and those, flattened."""
    array = (
        getattr(weights, "array", None) if array is None and hasattr(weights, "apply") else array
    )
    values = complex_array("weights", getattr(weights, "weights", weights))
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"weights has shape {values.shape}, but must be (sensors,) or (sensors, taps)."
        )
    is_bare = x is None and covariance is None and array is None
    data = NoSamples(len(values)) if is_bare else given_data(x, covariance, array)
    data = data if isinstance(data, NoSamples) else as_samples(data, array)
    draft = Draft(data, array, values.shape[1] if values.ndim == 2 else None)
    if draft.sensors != len(values):
        raise InputError(
            f"The weights are for {len(values)} sensors, but there are {draft.sensors}."
        )
    draft.spec = spec
    return draft, values.ravel()


def without_raw_specs(program: Program) -> Program:
    if program.extensions:
        raise InputError(
            f"{program.extensions[0].name} is written in PICOS, and is evaluated only by a solve. "
            "See the solution's objective_at_weights and unmet."
        )
    return program


def largest_error(program: Program, weights: Complex) -> float:
    errors = [np.abs(weights @ each.columns.conj() - each.values) for each in program.equalities]
    for condition in as_functions(program)[1]:
        values = condition.values(weights)
        errors.append(np.abs(values) if condition.is_equality else values)
    return float(max([0, *map(np.max, errors)]))
