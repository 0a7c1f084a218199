"""Solve a program natively: by plain descent, and by multipliers where that would crawl."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import SolverError
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.native.gain_split import with_best_gains
from beamdsl._solvers.native.multipliers import by_multipliers, gentle_share
from beamdsl._solvers.native.stage import run_stage

_DEFAULT_STEPS = 20_000
_FIRST_STEPS = 150
_LONG_RECORD = 20_000
_THINNING = 17  # A prime is unlikely to fall in step with the symbols.
_LONGEST_STAGE = 2000
_ANCHORED_STAGE = 200
_NEARLY_EXACT_FIT = 1e-3


def solve_natively(
    program: Program, tolerance: float, max_iterations: int | None, start: Start | None
) -> Answer:
    if program.bounds:
        from beamdsl._solvers.native.bounded import solve_bounded

        answer = solve_bounded(program, tolerance, max_iterations, start)
    else:
        answer = _by_descent(program, tolerance, max_iterations, start.factor if start else None)
    if math.isnan(answer.gap):
        raise SolverError(
            'The native solver overflowed. Scale the data nearer to 1, or use "qics".'
        )
    if program.power_weight:
        assert answer.dual is not None
        # On loud data this rounds most of y away. Rounded upwards, it stays feasible.
        dual = np.nextafter(answer.dual - program.power_weight / answer.dual.size, np.inf)
        answer = answer._replace(dual=dual)
    return answer


def _by_descent(
    program: Program, tolerance: float, max_iterations: int | None, start: Complex | None
) -> Answer:
    limit = max_iterations or _DEFAULT_STEPS
    if start is None and program.samples.shape[1] > max(
        _LONG_RECORD, 50 * len(program.samples) ** 2
    ):
        # A long record does not fit in the cache, so take the early steps on a thinned one.
        thinned = program._replace(samples=program.samples[:, ::_THINNING].copy())
        start = run_stage(thinned, None, 1e-2, _FIRST_STEPS).factor
    best = run_stage(program, start, tolerance, min(limit, _FIRST_STEPS))
    may_crawl = bool(program.penalty.size and program.misfit.spread)
    while (gap := best.gap(program)) > tolerance and best.steps < limit:
        if may_crawl:
            power = max(program.misfit.target, best.mean_power)
            share = gentle_share(program)
            penalty = program.penalty_at(best.factor)
            exact = best.objective - penalty < _NEARLY_EXACT_FIT * program.misfit.spread * power**2
            if share < 0.01 and exact:
                best, may_crawl = by_multipliers(program, best, share, tolerance, limit), False
                continue
        factor, steps = best.factor, min(max(best.steps, _FIRST_STEPS), _LONGEST_STAGE)
        if program.anchored:
            factor, steps = with_best_gains(program, factor), min(steps, _ANCHORED_STAGE)
        stage = run_stage(program, factor, tolerance, min(steps, limit - best.steps))
        if stage.bound < best.bound:
            stage = stage._replace(dual=best.dual, bound=best.bound)
        best = stage._replace(steps=best.steps + max(stage.steps, 1))
    status = "optimal" if gap <= tolerance else "iteration_limit"
    objective = best.objective + program.misfit.constant
    return Answer(best.factor, objective, gap, status, "native", best.steps, best.dual)
