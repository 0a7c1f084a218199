"""Run a solver through PICOS, and judge what it returns."""

import contextlib
import math
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, SolverError, Unsolvable
from beamdsl._program.frame import objective_size, typical_weights
from beamdsl._program.lifting import with_coarser_grids, with_finer_grids
from beamdsl._program.program import Answer, Misfit, Program
from beamdsl._solvers.availability import require
from beamdsl._solvers.picos.interfaces import report, run
from beamdsl._solvers.picos.lifted import LiftedProblem
from beamdsl._solvers.picos.problem import CompiledProblem
from beamdsl._solvers.picos.unlifted import ConeProblem

_DEFAULT_ITERATIONS = 150
_SECOND_OPINION = 50  # A run that converges takes 10 to 40 iterations.
_MOST_SOLVES = 8
# Each cone costs a millisecond, so it is quicker to begin with few and add the peaks between them.
_CONE_THINNING = 5
_COARSEST_ACCURACY = 1e-8  # The weights are accurate only to about its square root.
_MARGIN = 100  # Solvers' own gaps leave out their residuals, so they run this far past tolerance.
_RETREAT = 30  # Most breakdowns come from chasing the last digits, so a retry gives up this factor.
_FEASIBILITY_ACCURACY, _FEASIBILITY_GAP = 1e-7, 1e-3  # There, only the verdict matters.
_ALL_NULLED = 1e-10  # Of the output power. It is what an interior point leaves of an exact null.
# A norm may reach 0, where no gap is small. Below this share of its usual size, it counts as 0.
_NEGLIGIBLE_AMPLITUDE = 1e-4


def compiled(
    program: Program, unit: float | None = 1.0, like: Complex | None = None
) -> CompiledProblem:
    """The objective is counted in `unit`s, or in its rough size. `like` is an earlier factor."""
    if program.is_cone_program():
        return ConeProblem(program, unit, None if like is None else like[:, 0])
    return LiftedProblem(program, unit)


def _beyond_resolution(program: Program, factor: Complex, objective: float) -> bool:
    """Whether a better W may lie too far away for the solver's tolerances to see.

    With a free level and noise-free data, nulling all the output costs no misfit, and nor does a
    constant modulus that is many orders louder. The problem is scaled for the first alone.
    """
    if program.misfit.level or not program.misfit.spread or not program.anchored:
        return False
    assert program.basis is not None
    loudest = program.powers_at(program.basis[:, :-1]).mean() * np.linalg.norm(factor) ** 2
    nulled = program.powers_at(factor).mean() < _ALL_NULLED * loudest
    return bool(nulled and program.penalty_at(factor) > objective / 2)


def _constraint_names(program: Program) -> list[str]:
    raw = [part for part in program.extensions if part.weight is None]
    parts: list[Any] = [*program.bounds, *program.conditions, *raw]
    return list(dict.fromkeys(part.name for part in parts))


def _infeasible(program: Program) -> InfeasibleError:
    names = _constraint_names(program) or ["the added constraints"]
    equalities = dict.fromkeys(repr(each.source) for each in program.equalities)
    others = f" along with {' and '.join(equalities)}" if equalities else ""
    fix = "Ease it." if len(names) + len(equalities) == 1 else "Ease one of them, or remove it."
    return InfeasibleError(f"No weights can meet {' and '.join(names)}{others}. {fix}")


def _negligible(program: Program) -> float:
    if not (program.terms or program.conditions):
        return program.negligible()
    guess = typical_weights(program)
    return max(program.negligible(), objective_size(program, guess, _NEGLIGIBLE_AMPLITUDE, 0))


def read_answer(problem: CompiledProblem, tolerance: float) -> Answer:
    """The answer in a problem that has been solved."""
    solution, program = problem.last_solution, problem.program
    if solution is None:
        raise InputError("The problem has not been solved yet. Call problem.solve() first.")
    if solution.problemStatus == "infeasible":
        raise _infeasible(program)
    if solution.problemStatus == "unbounded":
        raise Unsolvable(
            "The objective has no lower bound. Check the sign of each term, or bound the weights."
        )
    distance, iterations = report(problem)
    factor = problem.factor()
    reached = problem.objective.function.value * problem.unit
    objective = problem.objective_at_answer(factor) if problem.has_own_objective() else reached
    bound = reached - distance * problem.unit
    if _beyond_resolution(program, factor, objective):
        bound = -math.inf
    is_signed = any(term.linear.any() for term in program.terms)
    is_signed |= any(part.weight is not None for part in program.extensions)
    if problem.has_own_objective() and not is_signed:
        bound = max(bound, program.misfit.constant)
    gap = abs(objective - bound) / max(abs(objective), _negligible(program))
    reference = None
    if isinstance(problem, LiftedProblem):
        gap = math.inf if problem.breaks_a_raw_constraint() else gap
        reference = problem.users_weights(factor)
    status = "optimal" if gap <= tolerance else "unproven"
    solver = solution.solver.lower()
    return Answer(factor, objective, gap, status, solver, iterations, users_weights=reference)


def solve_with_picos(
    program: Program, solver: str, tolerance: float, max_iterations: int | None
) -> Answer:
    """With "auto", the free solvers are tried in turn, and the least gap is kept."""
    # CVXOPT is ten times quicker on many small cones, and QICS on one large one.
    free = ("cvxopt", "qics") if program.is_cone_program() else ("qics", "cvxopt")
    answers: list[Answer] = []
    failure = None
    for place, name in enumerate(free if solver == "auto" else (solver,)):
        require(name)
        try:
            limit = max_iterations or (_SECOND_OPINION if answers else _DEFAULT_ITERATIONS)
            answers.append(_solve(program, name, tolerance, limit))
        except (SolverError, InfeasibleError) as error:
            failure = failure or error
        if answers and answers[-1].status == "optimal":
            return answers[-1]
        if not place:
            _refuse_if_infeasible(program)
    if answers:
        return min(answers, key=lambda answer: answer.gap)
    if isinstance(failure, Unsolvable if solver == "auto" else SolverError):
        raise failure
    failed, fix = (solver, "Try another solver.")
    if solver == "auto":
        failed, fix = "QICS and CVXOPT both", "Scale the data nearer to 1, or ease a tight bound."
    raise SolverError(
        f"{failed} failed on this program, though its constraints can be met. {fix}"
    ) from failure


def _can_be_met(program: Program) -> bool:
    """Judge the constraints alone, by least tr(W), where the data's scale cannot mislead."""
    identity = np.eye(len(program.samples), dtype=complex)
    bare = program._replace(
        samples=identity,
        misfit=Misfit(),
        penalty=identity,
        extensions=tuple(part for part in program.extensions if part.weight is None),
        terms=(),
        sample_weights=None,
    )
    for solver in ("cvxopt", "qics"):
        with contextlib.suppress(SolverError):
            problem = compiled(bare, None)
            run(problem, solver, _FEASIBILITY_ACCURACY, _DEFAULT_ITERATIONS)
            try:
                if read_answer(problem, _FEASIBILITY_GAP).status == "optimal":
                    break
            except InfeasibleError:
                return False
    return True


def _without(program: Program, name: str) -> Program:
    def kept(parts: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(part for part in parts if part.name != name)

    return program._replace(
        bounds=kept(program.bounds),
        conditions=kept(program.conditions),
        extensions=kept(program.extensions),
    )


def _refuse_if_infeasible(program: Program) -> None:
    """The error names a set that conflicts, and from which none can be left out."""
    if not _constraint_names(program) or _can_be_met(program):
        return
    for name in _constraint_names(program):
        fewer = _without(program, name)
        if _constraint_names(fewer) and not _can_be_met(fewer):
            program = fewer
    raise _infeasible(program)


def _solve(program: Program, solver: str, tolerance: float, limit: int) -> Answer:
    accuracy, unit, like = min(_COARSEST_ACCURACY, tolerance / _MARGIN), None, None
    best: Answer | None = None
    if program.is_cone_program():
        program = with_coarser_grids(program, _CONE_THINNING)
    for attempt in range(_MOST_SOLVES):
        problem = compiled(program, unit, like)
        try:
            run(problem, solver, accuracy, limit)
            answer = read_answer(problem, tolerance)
        except (SolverError, InfeasibleError) as error:
            if best is not None:
                break
            if attempt or isinstance(error, InfeasibleError):
                raise
            accuracy *= _RETREAT
            continue
        if answer.iterations >= limit and answer.status != "optimal":
            answer = answer._replace(status="iteration_limit")
            return answer if best is None else best
        if best is not None and answer.gap >= best.gap:
            break
        like = answer.factor
        finer = with_finer_grids(program, answer.factor)
        if finer is not None and attempt < _MOST_SOLVES - 1:
            program, best = finer, None
            continue
        best = answer
        if answer.status == "optimal":
            break
        # The solvers' gaps are absolute below 1, so count a small objective in smaller units.
        unit = max(abs(answer.objective), _negligible(program))
    if best is None:
        raise SolverError(f"{solver} found no answer. Try another solver.")
    return best
