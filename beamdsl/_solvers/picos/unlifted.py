"""Compile a program that is convex in w to a second-order cone program, without lifting it."""

from functools import cached_property
from typing import Any

import numpy as np
import picos

from beamdsl._checks import Complex
from beamdsl._program.frame import make_frame, real_equalities
from beamdsl._program.lifting import as_functions
from beamdsl._program.program import Program
from beamdsl._solvers.picos.problem import CompiledProblem


class ConeProblem(CompiledProblem):
    """A program in the real variable `t`. The weights `w` are affine in it.

    That map holds the linear equalities, and scales the problem well.
    """

    def __init__(
        self, program: Program, unit: float | None = 1.0, like: Complex | None = None
    ) -> None:
        """The objective is counted in `unit`s; `None` takes its rough size, near weights `like`."""
        super().__init__(program, "cvxopt")
        self.frame = make_frame(program, like)
        self.unit = self.frame.size if unit is None else unit
        free = self.frame.matrix.shape[1] - 1
        self.t = picos.RealVariable("t", max(free, 1))
        if not free:  # The equalities leave one point, but a solver needs a variable.
            self.frame = self.frame._replace(matrix=np.pad(self.frame.matrix, ((0, 0), (1, 0))))
            self.add_constraint(abs(self.t) <= 1)
        self.coordinates = self.t // picos.Constant(1.0)
        terms, conditions = as_functions(program)
        held = real_equalities(program)
        for condition in conditions:
            if not any(condition is each for each in held):
                self._add_condition(condition.on_grid())
        units = np.array([self.frame.size])
        total = sum(self._value(term.on_grid(), units) for term in terms)
        self._finish((self.frame.size * total + program.misfit.constant) / self.unit)

    @cached_property
    def w(self) -> Any:
        rows = self.frame.matrix[: len(self.program.samples)]
        return (picos.Constant("T", rows) * self.coordinates).renamed("w")

    def added_miss(self, weights: Complex) -> str | None:
        """The weights are this problem's own answer, and so meet what was added to it."""
        return None

    def factor(self) -> Complex:
        values = self.t.np if self.t.valued else np.zeros(len(self.t))
        return self.frame.weights(np.ravel(values))[:, None]

    def objective_at_answer(self, factor: Complex) -> float:
        terms = sum(term.on_grid().values(factor[:, 0])[0] for term in self.program.terms)
        return self.program.objective(factor) + terms
