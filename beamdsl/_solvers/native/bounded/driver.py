"""Solve a program with bounds, from and to the terms in which it was stated."""

import math

import numpy as np

from beamdsl._checks import Real
from beamdsl._errors import InfeasibleError
from beamdsl._program.bounds_grid import also_imposing, columns_at, imposed_indices, with_peaks
from beamdsl._program.multipliers import Multipliers
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.native.bounded.conflict import conflicting_names
from beamdsl._solvers.native.bounded.loop import Contradiction, run
from beamdsl._solvers.native.bounded.proof import prove
from beamdsl._solvers.native.bounded.search import Search

_DEFAULT_STEPS = 1000  # Fifty times what an ordinary program takes.
# A smaller multiplier, beside the largest, was only there for the proof.
_BINDING_SHARE = 1e-4


def solve_bounded(
    program: Program,
    tolerance: float,
    max_iterations: int | None,
    start: Start | None,
) -> Answer:
    count, (factor, earlier) = program.samples.shape[1], start or (None, ())
    program, multipliers = _resumed(program, earlier)
    try:
        search = Search(program, factor, multipliers)
        proof = run(search, tolerance, max_iterations or _DEFAULT_STEPS)
    except Contradiction as found:
        error = InfeasibleError(
            f"No weights can meet {' and '.join(conflicting_names(found))}. "
            "Ease a level, make a masked sector narrower, or use more sensors."
        )
        vars(error)["_certificate"] = _by_constraint(found.program, found.multipliers)
        raise error from None
    point, miss = search.point, search.point.miss
    if proof is None:
        if not (math.isfinite(point.objective + point.change) and np.isfinite(point.gram).all()):
            return Answer(search.factor, math.nan, math.nan, "unproven", "native", search.steps)
        proof = prove(search, tolerance)
        if with_peaks(search.frame.program.bounds, search.factor):
            miss = math.inf
    # A W that misses a limit is that far from being an answer, whatever its objective.
    gap = max(abs(point.objective - proof.bound) / search.size, miss)
    dual = proof.dual if program.misfit.spread else np.zeros(count)
    return Answer(
        search.factor,
        point.objective + program.misfit.constant,
        gap,
        "optimal" if gap <= tolerance else "iteration_limit",
        "native",
        search.steps,
        dual,
        _by_constraint(search.frame.program, proof.multipliers),
    )


def _by_constraint(program: Program, multipliers: Real) -> tuple[Multipliers, ...]:
    """The imposed bounds' multipliers, in the units of each constraint's own limits."""
    parts, first = [], 0
    for bounds in program.bounds:
        indices = imposed_indices(bounds)
        values, first = multipliers[first : first + indices.size], first + indices.size
        nonzero = values.nonzero()[0]
        indices = indices[nonzero]
        limits = bounds.limits[indices]
        parts.append(
            Multipliers(
                bounds.name, columns_at(bounds, indices), limits, values[nonzero] / limits, indices
            )
        )
    return tuple(parts)


def _resumed(program: Program, earlier: tuple[Multipliers, ...]) -> tuple[Program, Real | None]:
    """The program with the limits that bound last time imposed, and the amplitudes' multipliers."""
    if len(earlier) != len(program.bounds):
        return program, None
    all_bounds, multipliers = [], []
    for bounds, part in zip(program.bounds, earlier, strict=True):
        multipliers.append(np.zeros(bounds.limits.size))
        if part.name == bounds.name and part.indices.max(initial=0) < bounds.limits.size:
            values = 2 * part.values * part.limits
            binding = np.abs(values) > _BINDING_SHARE * np.abs(values).max(initial=0)
            multipliers[-1][part.indices[binding]] = values[binding]
            bounds = also_imposing(bounds, part.indices[binding])
        all_bounds.append(bounds)
    return program._replace(bounds=tuple(all_bounds)), np.concatenate(multipliers)
