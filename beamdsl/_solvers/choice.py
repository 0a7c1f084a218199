"""Choose a solver by name, or automatically."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from beamdsl._checks import real_number, whole_number
from beamdsl._errors import InputError, SolverError
from beamdsl._program.program import Answer, Program, Start
from beamdsl._solvers.availability import PICOS_SOLVERS

SOLVERS = ("auto", "native", *PICOS_SOLVERS)

# A general solver's memory grows as the fourth power of the dimension.
_LARGEST_FALLBACK = 64
# A finer gap is lost in the objective's rounding error, and a rougher one proves next to nothing.
_FINEST, _ROUGHEST = 1e-14, 0.5


class Settings(NamedTuple):
    solver: str = "auto"
    tolerance: float = 1e-6
    max_iterations: int | None = None


# For a program whose W is only the start of a local search, and so needs no close proof.
ROUGH = Settings("native", tolerance=1e-2, max_iterations=150)


def checked_settings(solver: str, tolerance: float, max_iterations: int | None) -> Settings:
    if not isinstance(solver, str) or solver.lower() not in SOLVERS:
        raise InputError(f"There is no solver {solver!r}. Use one of: {', '.join(SOLVERS)}.")
    if type(tolerance) is not float or not _FINEST <= tolerance <= _ROUGHEST:
        tolerance = real_number("tolerance", tolerance, at_least=_FINEST, at_most=_ROUGHEST)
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
    held = None
    if solver in ("auto", "native") and not beyond_native:
        is_last_resort = solver == "native" or len(program.samples) > _LARGEST_FALLBACK
        try:
            held = _native()(program, tolerance, max_iterations, start)
            if held.status == "optimal" or is_last_resort:
                return held
        except SolverError:
            if is_last_resort:
                raise

    from beamdsl._solvers.picos import solve_with_picos

    try:
        answer = solve_with_picos(program, solver, tolerance, max_iterations)
    except SolverError:
        if held is None:
            raise
        return held
    return held if held is not None and held.gap <= answer.gap else answer


@functools.cache
def _native() -> Callable[[Program, float, int | None, Start | None], Answer]:
    """Imported once it is needed, since it loads Numba."""
    from beamdsl._solvers.native import solve_natively

    return solve_natively
