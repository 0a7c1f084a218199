"""Hand a program to the user as a PICOS problem, and take the solved problem back."""

from typing import Any, NamedTuple

from beamdsl._arrays import SensorArray
from beamdsl._errors import InputError
from beamdsl._program.program import Answer, Program
from beamdsl._solvers.choice import Settings, checked_settings


class Imported(NamedTuple):
    program: Program  # The model's own.
    array: SensorArray | None
    solved: Program  # The one that was exported, with any constraints that the user added.
    answer: Answer
    settings: Settings
    is_extended: bool


def exported(model: object, program: Program, array: SensorArray | None, convex: Program) -> Any:
    """`convex`, which is the model's `program` or its convex step, as a `picos.Problem`."""
    from beamdsl._solvers.picos import LiftedProblem

    problem = LiftedProblem(convex)
    problem._origin = model, program, array
    return problem


def imported(model: object, problem: Any, tolerance: float) -> Imported:
    from beamdsl._solvers.picos import read_answer

    if not hasattr(problem, "_origin") or problem._origin[0] != model:
        raise InputError("from_picos needs the problem that this model's to_picos returned.")
    _, program, array = problem._origin
    settings = checked_settings("auto", tolerance, None)
    answer = read_answer(problem, settings.tolerance)
    extended = problem.has_added_constraints()
    return Imported(program, array, problem.extended_program(), answer, settings, extended)
