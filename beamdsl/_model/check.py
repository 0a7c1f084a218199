"""The one check of weights against a program, in which every route to them ends."""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Bounds, Program

# As shares of an amplitude. A continuum is promised to 0.1 dB. Any other bound holds to ten times
# the solvers' default tolerance, and an exact magnitude is met by a projection.
_CONTINUUM_SLACK = 10 ** (0.1 / 20) - 1
_SLACK = 1e-5
_EXACT_SLACK = 5e-7


def _misses(bounds: Bounds, weights: Complex) -> Real:
    errors = np.sqrt(bounds.ratios(weights[:, None])) - 1
    return np.abs(errors) if bounds.exact else errors if bounds.sense == "upper" else -errors


def worst_miss(program: Program, weights: Complex) -> float:
    """Of the bounds and conditions, as a share of each one's size. It is 0 if all hold."""
    misses = [_misses(bounds, weights) for bounds in program.bounds]
    misses += [condition.misses(weights) for condition in program.conditions]
    return float(max([0, *map(np.max, misses)]))


def unmet(program: Program, weights: Complex) -> tuple[str, ...]:
    """A sentence for each constraint that the weights miss. Linear equalities always hold."""
    sentences = {}
    for bounds in program.bounds:
        slack = _SLACK if isinstance(bounds.imposed, slice) else _CONTINUUM_SLACK
        if not (miss := _misses(bounds, weights).max()) <= (
            _EXACT_SLACK if bounds.exact else slack
        ):
            ratio = 1 + miss if bounds.sense == "upper" else 1 / max(1 - miss, np.finfo(float).eps)
            amount = (
                f"up to {100 * miss:.3g}%" if bounds.exact else f"{20 * np.log10(ratio):.3g} dB"
            )
            sentences[bounds.name] = f"{bounds.name} is missed by {amount}"
    for condition in program.conditions:
        slack = _CONTINUUM_SLACK if condition.is_continuum() else _SLACK
        if not (miss := condition.misses(weights).max()) <= slack:
            sentences[condition.name] = f"{condition.name} is missed by up to {100 * miss:.3g}%"
    if not program.extensions:
        return tuple(sentences.values())
    from beamdsl._solvers.picos import raw_misses

    return (*sentences.values(), *raw_misses(program, weights))


def objective_at(program: Program, weights: Complex, output: Complex | None = None) -> float:
    """The whole objective. `output` is the weights', if it is at hand."""
    value = program.objective_at(weights, output)
    if not program.extensions:
        return value
    from beamdsl._solvers.picos import raw_terms_at

    return value + raw_terms_at(program, weights)
