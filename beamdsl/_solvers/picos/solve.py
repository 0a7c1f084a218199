"""Run a solver through PICOS, and judge what it returns."""

import contextlib
import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, SolverError
from beamdsl._program.program import Answer, Bounds, Misfit, Program
from beamdsl._solvers.availability import require
from beamdsl._solvers.picos.interfaces import report, run
from beamdsl._solvers.picos.problem import LiftedProblem

_DEFAULT_ITERATIONS = 150
_BETWEEN_GRID_POINTS = 10 ** (0.05 / 10)
_MOST_SOLVES = 6


def _beyond_resolution(program: Program, factor: Complex, objective: float) -> bool:
    """Whether a better W may lie too far away for the solver's tolerances to see.

    With a free level and noise-free data, nulling all the output costs no misfit, and nor does a
    constant modulus that is many orders louder. The problem is scaled for the first alone.
    """
    if program.misfit.level or not program.misfit.spread or not program.anchored:
        return False
    assert program.basis is not None
    nulled = program.powers_at(factor).mean() < 1e-10 * program.powers_at(program.basis).mean()
    return bool(nulled and program.penalty_at(factor) > objective / 2)


def read_answer(problem: LiftedProblem, tolerance: float) -> Answer:
    """The answer in a problem that has been solved."""
    solution, program = problem.last_solution, problem.program
    if solution is None:
        raise InputError("The problem has not been solved yet. Call problem.solve() first.")
    if solution.problemStatus == "infeasible":
        parts = dict.fromkeys(part.name for part in program.bounds)
        parts |= dict.fromkeys(part.name for part in program.extensions if part.weight is None)
        others = " along with the linear equalities" if program.basis is not None else ""
        raise InfeasibleError(
            f"No weights can meet {' and '.join(parts) or 'the added constraints'}{others}. "
            "Ease a level, make a masked sector narrower, or use more sensors."
        )
    if solution.problemStatus == "unbounded":
        raise SolverError("The objective has no lower bound. Check the terms that you added.")
    if not problem.Z.valued or not np.isfinite(problem.Z.np).all():
        raise SolverError(f"{solution.solver} found no answer. Try another solver.")
    factor = problem.factor()
    reached = problem.objective.function.value * problem.unit
    objective = reached
    if problem.objective.function is problem.own_objective:
        objective = program.objective(factor)
        objective += sum(weight * term.value for weight, term in problem.extra_terms)
    distance, iterations = report(problem)
    bound = reached - distance * problem.unit
    if _beyond_resolution(program, factor, objective):
        bound = -math.inf
    if not problem.extra_terms and problem.objective.function is problem.own_objective:
        bound = max(bound, program.misfit.constant)
    gap = abs(objective - bound) / max(abs(objective), program.negligible())
    if problem.breaks_a_raw_constraint():
        gap = math.inf
    status = "optimal" if gap <= tolerance else "unproven"
    return Answer(factor, objective, gap, status, solution.solver.lower(), iterations)


def _with_violations(bounds: Bounds, answer: Answer) -> Bounds:
    """The bounds, with the peaks that rose between their grid points imposed too."""
    ratios = np.pad(bounds.ratios(answer.factor), 1)
    is_peak = ratios[1:-1] >= np.maximum(np.maximum(ratios[:-2], ratios[2:]), _BETWEEN_GRID_POINTS)
    imposed = np.arange(bounds.limits.size)[bounds.imposed]
    added = np.setdiff1d(np.flatnonzero(is_peak), imposed)
    return bounds._replace(imposed=np.union1d(imposed, added)) if added.size else bounds


def solve_with_picos(
    program: Program, solver: str, tolerance: float, max_iterations: int | None
) -> Answer:
    require(solver)
    limit = max_iterations or _DEFAULT_ITERATIONS
    try:
        answer = _solve(program, solver, tolerance, limit)
    except (SolverError, InfeasibleError) as error:
        _refuse_if_infeasible(program)
        if isinstance(error, SolverError):
            raise
        raise SolverError(
            f"{solver} failed on this program, though its constraints can be met. "
            "Try another solver."
        ) from error
    if answer.status != "optimal":
        _refuse_if_infeasible(program)
    return answer


def _refuse_if_infeasible(program: Program) -> None:
    """Judge the constraints alone, by least tr(W), where the data's scale cannot mislead."""
    extensions = tuple(part for part in program.extensions if part.weight is None)
    if program.bounds or extensions:
        identity = np.eye(len(program.samples), dtype=complex)
        bare = program._replace(
            samples=identity, misfit=Misfit(), penalty=identity, extensions=extensions
        )
        for solver in ("cvxopt", "qics"):
            with contextlib.suppress(SolverError):
                problem = LiftedProblem(bare, None)
                run(problem, solver, 1e-7, _DEFAULT_ITERATIONS)
                if read_answer(problem, 1e-3).status == "optimal":
                    return


def _solve(program: Program, solver: str, tolerance: float, limit: int) -> Answer:
    accuracy, unit = min(1e-8, tolerance / 100), None
    best: Answer | None = None
    for attempt in range(_MOST_SOLVES):
        problem = LiftedProblem(program, unit)
        try:
            run(problem, solver, accuracy, limit)
            answer = read_answer(problem, tolerance)
        except (SolverError, InfeasibleError) as error:
            if best is not None:
                break
            if attempt or isinstance(error, InfeasibleError):
                raise
            accuracy *= 30  # Most breakdowns come from chasing the last digits.
            continue
        if answer.iterations >= limit and answer.status != "optimal":
            answer = answer._replace(status="iteration_limit")
            return answer if best is None else best
        bounds = tuple(_with_violations(bounds, answer) for bounds in program.bounds)
        violated = any(new is not old for new, old in zip(bounds, program.bounds, strict=True))
        if violated and attempt < _MOST_SOLVES - 1:
            program, best = program._replace(bounds=bounds), None
            continue
        if best is not None and answer.gap >= best.gap:
            break
        best = answer
        if answer.status == "optimal":
            break
        # The solvers' gaps are absolute below 1, so count a small objective in smaller units.
        unit = max(abs(answer.objective), program.negligible())
    if best is None:
        raise SolverError(f"{solver} found no answer. Try another solver.")
    return best
