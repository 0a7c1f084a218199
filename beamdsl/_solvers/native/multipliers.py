"""The method of multipliers, for when the misfit can all but vanish and the penalty is tiny.

Such a program is in effect "least penalty among the exact fits": a narrow, curved valley that
descent crawls along. Each stage here solves a gentler program, with the misfit scaled down by
`share` and its targets offset, and the offsets converge to make its answer the true one.
"""

import math

import numpy as np

from beamdsl._program.conditioning import condition
from beamdsl._program.program import Misfit, Program, squared_norms
from beamdsl._solvers.native.stage import Progress, run_stage

_STAGE_STEPS = 300
V = [0]
Q = dict(s0=10, grow=5, need=0.3, it=0.03, steps=300)


def gentle_share(program: Program) -> float:
    """The share of the misfit that would balance the penalty in the data's strongest direction."""
    basis, _ = condition(program)
    penalty = basis[:, : basis.shape[1] - program.anchored].conj().T @ program.penalty
    least = np.linalg.svd(penalty, compute_uv=False).min(initial=1.0) ** 2
    return float(max(2 * Q["s0"] * least, 1e-24))


def by_multipliers(
    program: Program, best: Progress, share: float, tolerance: float, max_steps: int
) -> Progress:
    spread, level, target, constant = program.misfit
    count = program.samples.shape[1]
    offsets, factor = np.zeros(count), None
    stage_tolerance, last_error = 1e-2, math.inf
    while best.steps < max_steps and best.gap(program) > tolerance:
        gentle = Misfit(share * spread, share * level, target)
        budget = min(Q["steps"], max_steps - best.steps)
        stage = run_stage(program._replace(misfit=gentle), factor, stage_tolerance, budget, offsets)
        factor = stage.factor
        powers = squared_norms(factor.conj().T @ program.samples)
        cost = squared_norms(factor.conj().T @ program.penalty).sum()
        objective = float(program.misfit.value(powers) - constant + cost)
        bound = stage.bound - stage.dual @ offsets
        bound += gentle.conjugate(stage.dual) - program.misfit.conjugate(stage.dual)
        best = best._replace(steps=best.steps + max(stage.steps, 1))
        if objective < best.objective:
            best = best._replace(factor=factor, objective=objective, mean_power=powers.mean())
        if bound > best.bound:
            best = best._replace(dual=stage.dual, bound=bound)

        residuals = powers + offsets
        residuals -= target if level else residuals.mean()
        error = math.sqrt(np.mean(((1 - share) * residuals - offsets) ** 2))
        if V[0]:
            print(f"s {share:.1e} tol {stage_tolerance:.0e} got {stage.gap(program._replace(misfit=gentle)):.0e} st {stage.steps} r {factor.shape[1]} err {error:.1e} cost {cost:.4e} f {objective:.4e} b {bound:.4e} gap {best.gap(program):.0e}")
        size = max(stage.objective, program._replace(misfit=gentle).negligible(stage.mean_power))
        wanted = Q["it"] * share * spread * error * max(target, powers.mean())
        wanted = min(wanted, 0.03 * stage.objective) / size
        stage_tolerance = min(1e-2, max(wanted, 1e-3 * tolerance))
        slopes = share * residuals
        if error > Q["need"] * last_error and stage.steps < budget:
            share = min(1.0, Q["grow"] * share)
        if share == 1:
            return best
        offsets, last_error = (1 - share) / share * slopes, error
    return best
