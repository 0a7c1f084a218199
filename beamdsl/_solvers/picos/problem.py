"""What every compiled problem has: its program, and functions of w written as cones."""

from typing import Any

import numpy as np
import picos
import scipy.sparse

from beamdsl._checks import Complex, Real
from beamdsl._program.frame import Frame
from beamdsl._program.functions import Function, Norms, merged
from beamdsl._program.program import Program

# A constant far below its row's coefficients is still met to about six digits in these units.
_SMALLEST_CONSTANT = 1e-8


class CompiledProblem(picos.Problem):
    """[w; w̄; 1] is `frame.matrix` times the real vector `coordinates`."""

    frame: Frame
    coordinates: Any
    unit: float

    def __init__(self, program: Program, solver: str) -> None:
        super().__init__(solver=solver)  # Left to itself, PICOS picks an unlicensed MOSEK.
        self.program = program
        self.raw_constraints: list[Any] = []
        self._epigraphs = 0

    def _finish(self, objective: Any) -> None:
        self.set_objective("min", objective)
        self._own_objective = self.objective.function
        self._own_constraints = len(self.constraints)

    def has_own_objective(self) -> bool:
        return self.objective.function is self._own_objective

    def added_constraints(self) -> list[Any]:
        return list(self.constraints.values())[self._own_constraints :]

    def factor(self) -> Complex:
        """V with VVᴴ = W, once it is solved."""
        raise NotImplementedError

    def objective_at_answer(self, factor: Complex) -> float:
        raise NotImplementedError

    def _affine(self, name: str, rows: Real) -> Any:
        return (picos.Constant(name, rows) * self.coordinates).renamed(f"{name}(w)")

    def _epigraph(self, count: int) -> Any:
        self._epigraphs += 1
        return picos.RealVariable(f"size{self._epigraphs}", count)

    def _add_cones(self, heads: Any, rows: Real, power: int) -> None:
        """‖rows[k]·coordinates‖^power ≤ heads[k]. One constraint for all is quickest to build."""
        count, depth = len(rows), rows.shape[1] + power
        # A square is bounded by a rotated cone: ‖[h − 1; 2e]‖ ≤ h + 1.
        bodies = np.pad(power * rows, ((0, 0), (power, 0), (0, 0)))
        spread = scipy.sparse.kron(
            np.ones((count, 1)) if len(heads) == 1 else scipy.sparse.eye(count),
            1.0 * (np.arange(depth) < power)[:, None],
            "csc",
        )
        members = self._affine("cones", merged(bodies)) + picos.Constant("heads", spread) * heads
        if power == 2:
            members += picos.Constant("ones", np.tile(np.pad([1.0, -1.0], (0, depth - 2)), count))
        cones = [picos.SecondOrderCone(depth)] * count
        self.add_constraint(members << (picos.ProductCone(*cones) if count > 1 else cones[0]))

    def _sizes(self, norms: Norms, unit: float) -> Any:
        """An affine expression for (or above) each entry, or the largest, in units of `unit`."""
        heads = self._epigraph(1 if norms.reduce == "max" else len(norms.rows))
        self._add_cones(
            heads, self.frame.real_rows(norms.rows) / unit ** (1 / norms.power), norms.power
        )
        return heads

    def _value(self, function: Function, units: Real) -> Any:
        """The function over its `units`, as an affine expression."""
        linear = (function.linear @ self.frame.matrix).real / units[:, None]
        value = self._affine("linear", linear)
        for norms in function.norms:
            weights = norms.weights / units
            if not weights.any():
                continue
            count = len(norms.rows) if norms.reduce == "sum" else 1
            unit = 1 / (np.abs(weights).max() * count)
            sizes = self._sizes(norms, unit)
            is_each = norms.reduce is None and len(sizes) > 1
            shares = np.diag(weights) if is_each else np.outer(weights, np.ones(len(sizes)))
            value += picos.Constant("weights", unit * shares) * sizes
        return value

    def _units(self, condition: Function) -> Real:
        """For each value: midway, in orders of magnitude, from its constant to its coefficients."""
        sizes = self.frame.sizes(condition.linear[:, None])
        for norms in condition.norms:
            entries = self.frame.sizes(norms.rows) ** norms.power
            sizes = sizes + np.abs(norms.weights) * (entries.max() if norms.reduce else entries)
        constants = np.abs(condition.linear[:, -1])
        lower = np.where(constants, np.maximum(constants, _SMALLEST_CONSTANT * sizes), sizes)
        return np.where(sizes, np.sqrt(lower * sizes), 1.0)

    def _add_condition(self, condition: Function) -> None:
        units = self._units(condition)
        match condition.norms:
            case (Norms(rows, weights, 1, None),) if (
                len(rows) == len(units) and (weights > 0).all()
            ):
                heads = -self._value(condition._replace(norms=()), units)
                self._add_cones(
                    heads, self.frame.real_rows(rows) * (weights / units)[:, None, None], 1
                )
            case _:
                value = self._value(condition, units)
                self.add_constraint(value == 0 if condition.is_equality else value <= 0)
