"""From specs and data to the plain numeric program."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._model import verdicts
from beamdsl._program.program import Program
from beamdsl._samples import NoSamples, stacked
from beamdsl._specs.base import Constraint, Objective
from beamdsl._specs.draft import Draft

if TYPE_CHECKING:
    from beamdsl._model.model import Model


def lower(model: "Model", data: Complex | NoSamples, array: SensorArray | None) -> Program:
    """The model's program for checked samples, or for what stands in their place."""
    assert not isinstance(model.taps, str), "The count of taps is chosen before lowering."
    if isinstance(data, NoSamples):
        program = lower_specs(model.objective, model.constraints, data, array, model.taps)[0]
        verdicts.refuse_without_scale(program)
        return program
    # A sweep solves one model on one array many times, and most specs ignore the samples.
    last = vars(model).get("_last_lowered")
    if last is not None and last[0] is array and last[1] == len(data):
        return Program(stacked(data, model.taps) if model.taps else data, *last[2])
    program, reusable = lower_specs(model.objective, model.constraints, data, array, model.taps)
    verdicts.refuse_without_scale(program)
    if reusable:
        model._set(_last_lowered=(array, len(data), program[1:]))
    return program


def lower_specs(
    objective: Objective | None,
    constraints: Iterable[Constraint],
    data: Complex | NoSamples,
    array: SensorArray | None,
    taps: int | None = None,
) -> tuple[Program, bool]:
    """The program, and whether it would be the same for other samples from these sensors."""
    draft = Draft(data, array, taps)
    return draft.finish(objective, constraints), not draft.depends_on_samples
