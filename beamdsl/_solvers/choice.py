"""Choose a solver by name, or automatically."""

import contextlib
from typing import NamedTuple

from beamdsl._checks import real_number, whole_number
from beamdsl._errors import InputError, SolverError
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.availability import PICOS_SOLVERS

SOLVERS = ("auto", "native", *PICOS_SOLVERS)

# A general solver's memory grows as the fourth power of the dimension.
_LARGEST_FALLBACK = 64


class Settings(NamedTuple):
    solver: str = "auto"
    tolerance: float = 1e-6
    max_iterations: int | None = None


def checked_settings(solver: str, tolerance: float, max_iterations: int | None) -> Settings:
    if not isinstance(solver, str) or solver.lower() not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Use one of: {', '.join(SOLVERS)}.")
    if type(tolerance) is not float or not 1e-14 <= tolerance <= 0.5:
        tolerance = real_number("tolerance", tolerance, at_least=1e-14, at_most=0.5)
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations, at_most=10**9)
    return Settings(solver.lower(), tolerance, max_iterations)


def solve_program(program: Program, settings: Settings, start: Start | None = None) -> Answer:
    """Only the native solver can use `start`."""
    solver, tolerance, max_iterations = settings
    beyond_native = program.beyond_native()
    if solver == "native" and beyond_native:
        raise SolverError(
            "The native solver takes linear equalities, and bounds on magnitudes and sums of "
            f"squares. It cannot take {beyond_native[0]}. "
            'Use solver="auto", which sends this model to PICOS.'
        )
    answers = []
    if solver in ("auto", "native") and not beyond_native:
        from beamdsl._solvers.native import solve_natively

        answer = solve_natively(program, tolerance, max_iterations, start)
        too_large = len(program.samples) > _LARGEST_FALLBACK
        if answer.status == "optimal" or solver == "native" or too_large:
            return answer
        answers.append(answer)

    from beamdsl._solvers.picos import solve_with_picos

    if solver != "auto":
        return solve_with_picos(program, solver, tolerance, max_iterations)
    for name in ("qics", "cvxopt"):
        last_chance = name == "cvxopt" and not answers
        with contextlib.suppress(*(() if last_chance else (SolverError,))):
            answers.append(solve_with_picos(program, name, tolerance, max_iterations))
            if answers[-1].status == "optimal":
                break
    return min(answers, key=lambda answer: answer.gap)
