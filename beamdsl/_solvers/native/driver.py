"""Solve a program natively: with bounds by Newton steps, and otherwise by descent."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import SolverError
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.native.exact_fit import by_multipliers, gentle_share
from beamdsl._solvers.native.gain_split import with_best_gains
from beamdsl._solvers.native.stage import Progress, run_stage

_DEFAULT_STEPS = 20_000  # Enough for all but a few in a thousand of the stress run's programs.
_FIRST_STEPS = 150  # Six times what an ordinary program takes. One that needs more gets help.
# Each stage doubles the steps so far, up to this. With an anchor, the gain is shared out anew
# between stages, so they are shorter.
_LONGEST_STAGE, _ANCHORED_STAGE = 2000, 200
# A record is long if it overflows the cache, and if thinned it still has three samples for each of
# W's unknowns. A prime is unlikely to fall in step with the symbols.
_LONG_RECORD, _LONG_PER_UNKNOWN, _THINNING = 20_000, 50, 17
_THINNED_TOLERANCE = 1e-2  # The thinned record's optimum is no nearer than that to the whole one's.
# Descent crawls when the misfit is below this share of its natural size, and would have to be
# scaled down by more than the next share to balance the penalty.
_NEARLY_EXACT_FIT, _TINY_PENALTY = 1e-3, 1e-2


def solve_natively(
    program: Program, tolerance: float, max_iterations: int | None, start: Start | None
) -> Answer:
    if program.bounds:
        from beamdsl._solvers.native.bounded import solve_bounded

        answer = solve_bounded(program, tolerance, max_iterations, start)
    else:
        descend = _by_descent if program.sample_weights is None else _by_weighted_descent
        factor = start.factor if start else None
        answer = descend(program, tolerance, max_iterations or _DEFAULT_STEPS, factor)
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


def _by_weighted_descent(
    program: Program, tolerance: float, limit: int, start: Complex | None
) -> Answer:
    """α·(z − m)² is (√α·z + offset − m)², the plain misfit of scaled samples with an offset."""
    assert program.sample_weights is not None
    roots = np.sqrt(program.sample_weights)
    scaled = program._replace(samples=program.samples * np.sqrt(roots), sample_weights=None)
    offsets = program.misfit.target * (1 - roots)
    best = run_stage(scaled, start, tolerance, limit, offsets)
    return _answer(program, best._replace(dual=roots * best.dual), tolerance)


def _by_descent(program: Program, tolerance: float, limit: int, start: Complex | None) -> Answer:
    sensors, count = program.samples.shape
    if start is None and count > _LONG_RECORD and count > _LONG_PER_UNKNOWN * sensors**2:
        thinned = program._replace(samples=program.samples[:, ::_THINNING].copy())
        start = run_stage(thinned, None, _THINNED_TOLERANCE, _FIRST_STEPS).factor
    best = run_stage(program, start, tolerance, min(limit, _FIRST_STEPS))
    may_crawl = bool(program.penalty.size and program.misfit.spread)
    while best.gap(program) > tolerance and best.steps < limit:
        if may_crawl:
            power = max(program.misfit.target, best.mean_power)
            share = gentle_share(program)
            penalty = program.penalty_at(best.factor)
            exact = best.objective - penalty < _NEARLY_EXACT_FIT * program.misfit.spread * power**2
            if share < _TINY_PENALTY and exact:
                best, may_crawl = by_multipliers(program, best, share, tolerance, limit), False
                continue
        factor, steps = best.factor, min(max(best.steps, _FIRST_STEPS), _LONGEST_STAGE)
        if program.anchored:
            factor, steps = with_best_gains(program, factor), min(steps, _ANCHORED_STAGE)
        stage = run_stage(program, factor, tolerance, min(steps, limit - best.steps))
        if stage.bound < best.bound:
            stage = stage._replace(dual=best.dual, bound=best.bound)
        best = stage._replace(steps=best.steps + max(stage.steps, 1))
    return _answer(program, best, tolerance)


def _answer(program: Program, best: Progress, tolerance: float) -> Answer:
    gap, objective = best.gap(program), best.objective + program.misfit.constant
    status = "optimal" if gap <= tolerance else "iteration_limit"
    return Answer(best.factor, objective, gap, status, "native", best.steps, best.dual)
