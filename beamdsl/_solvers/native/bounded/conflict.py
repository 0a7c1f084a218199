"""Name the constraints that conflict: a set from which none can be left out."""

import numpy as np

from beamdsl._program.bounds_grid import imposed_indices
from beamdsl._program.equalities import allowed_basis
from beamdsl._program.program import Misfit, Program
from beamdsl._solvers.native.bounded.loop import Contradiction, run
from beamdsl._solvers.native.bounded.search import Search

# A constraint stays among those named unless the rest are shown to conflict in this many steps.
_STEPS = 150
_TOLERANCE = 1e-3  # It only has to show that some W meets the rest.


def conflicting_names(found: Contradiction) -> list[str]:
    """Leave out each constraint in turn, the least strained first, if the rest still conflict."""
    program = found.program
    ends = np.cumsum([imposed_indices(bounds).size for bounds in program.bounds])
    strains = {repr(equality.source): 0.0 for equality in program.equalities}
    for bounds, values in zip(program.bounds, np.split(found.multipliers, ends), strict=False):
        strains[bounds.name] = strains.get(bounds.name, 0.0) + np.abs(values).sum()
    identity = np.eye(len(program.samples), dtype=complex)
    program = program._replace(
        misfit=Misfit(),
        penalty=identity,
        bounds=tuple(bounds for bounds in program.bounds if strains[bounds.name]),
    )
    for name in sorted(strains, key=strains.__getitem__):
        rest = _without(program, name)
        if rest is not program and _is_contradictory(rest):
            program = rest
    names = [bounds.name for bounds in program.bounds]
    return list(dict.fromkeys(names + [repr(equality.source) for equality in program.equalities]))


def _without(program: Program, name: str) -> Program:
    bounds = tuple(each for each in program.bounds if each.name != name)
    equalities = tuple(each for each in program.equalities if repr(each.source) != name)
    if len(equalities) < len(program.equalities):
        basis, anchored = allowed_basis(equalities)
        return program._replace(
            bounds=bounds, equalities=equalities, basis=basis, anchored=anchored
        )
    return program._replace(bounds=bounds) if len(bounds) < len(program.bounds) else program


def _is_contradictory(program: Program) -> bool:
    zero_will_do = not program.anchored and all(each.sense == "upper" for each in program.bounds)
    if zero_will_do or not program.bounds:
        return False
    try:
        run(Search(program, None, None), _TOLERANCE, _STEPS)
    except Contradiction:
        return True
    return False
