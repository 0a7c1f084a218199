"""The convex program that a solver is given for a model's program."""

import math

import numpy as np

from beamdsl._program.frame import typical_weights
from beamdsl._program.functions import merged
from beamdsl._program.lifting import absorbed, homogenised
from beamdsl._program.program import Answer, Program, Start


def usable_start(convex: Program, earlier: Start | None) -> Start | None:
    """An earlier answer does not say how its W went together with a spare sensor."""
    return None if convex.has_spare else earlier


def reported(convex: Program, answer: Answer) -> Answer:
    """The answer to a relaxation, in the sensors and the objective that the user knows."""
    if convex.has_spare:
        answer = answer._replace(factor=answer.factor[:-1])
    if convex.is_squared:
        answer = answer._replace(objective=math.sqrt(max(answer.objective, 0)))
    return answer


def _squared(program: Program) -> Program | None:
    """If the objective is one norm: the program with its square, which is a function of W.

    A sum of moduli has no such square. The Euclidean norm, which is no larger, stands for it.
    """
    others = program.penalty.size or any(program.misfit)
    if others or len(program.terms) != 1 or any(e.weight is not None for e in program.extensions):
        return None
    (term,) = program.terms
    if len(term.norms) != 1 or term.linear.any() or (norms := term.norms[0]).power != 1:
        return None
    if norms.reduce and program.is_convex():
        return None
    if norms.reduce == "sum":
        norms = norms._replace(rows=merged(norms.rows)[None], reduce=None)
    square = norms._replace(weights=norms.weights**2, power=2)
    return absorbed(program._replace(terms=(term._replace(norms=(square,)),), is_squared=True))


def relaxation_of(program: Program) -> Program:
    """Lift what the native solver can then take, and whatever is not convex in w.

    The rest stays a cone program in w, which a general solver finds far easier than its lifting.
    """
    if not (program.terms or program.conditions):
        return program
    squared = _squared(program)
    lifted = program if squared is None else squared
    if lifted.terms or lifted.conditions:
        lifted = homogenised(lifted, float(np.linalg.norm(typical_weights(program))))
    return program if program.is_convex() and lifted.beyond_native() else lifted
