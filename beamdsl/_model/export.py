"""Hand a program to the user as a PICOS problem, and take the solved problem back."""

from typing import Any, NamedTuple

from beamdsl._arrays import SensorArray
from beamdsl._errors import InputError
from beamdsl._program.program import Answer, Extension, Program
from beamdsl._solvers.choice import Settings, checked_settings


class Imported(NamedTuple):
    program: Program  # The model's own.
    array: SensorArray | None
    convex: Program
    answer: Answer
    settings: Settings
    additions: tuple[Extension, ...]  # One, if the user changed the problem.


def exported(model: object, program: Program, array: SensorArray | None, convex: Program) -> Any:
    """`convex`, which is the relaxation of `program` or its convex step, as a `picos.Problem`."""
    from beamdsl._solvers.picos import compiled

    problem = compiled(convex)
    problem._origin = model, program, array, convex
    return problem


def imported(model: object, problem: Any, tolerance: float) -> Imported:
    from beamdsl._solvers.picos import read_answer

    if not hasattr(problem, "_origin") or problem._origin[0] != model:
        raise InputError("from_picos needs the problem that this model's to_picos returned.")
    _, program, array, convex = problem._origin
    settings = checked_settings("auto", tolerance, None)
    answer = read_answer(problem, settings.tolerance)
    is_changed = bool(problem.added_constraints()) or not problem.has_own_objective()
    additions = (Extension("A constraint that was added to the problem", list, problem=problem),)
    return Imported(program, array, convex, answer, settings, additions * is_changed)
