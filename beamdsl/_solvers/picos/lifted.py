"""Compile a program to a semidefinite program in the lifted matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import picos

from beamdsl._checks import Complex, Real
from beamdsl._errors import InfeasibleError, InputError, Unsolvable
from beamdsl._program.frame import Frame, make_frame, real_equalities
from beamdsl._program.functions import Function, Norms, analytic, same_real_part
from beamdsl._program.program import Program
from beamdsl._solvers.picos.building import built_constraints, built_term
from beamdsl._solvers.picos.problem import CompiledProblem
from beamdsl._solvers.picos.raw import is_broken, miss_text, well_scaled
from beamdsl._solvers.picos.rows import bound_rows, independent, misfit_rows, run_rows, total_row
from beamdsl._solvers.picos.scaling import scaled_basis

_LARGEST_DIMENSION = 128  # A general solver's memory grows as the fourth power: here, 4 GB.
_TIED = 0.5  # The cosine at which a user's own vector is taken to stand for the weights.


class LiftedProblem(CompiledProblem):
    """A program in the Hermitian variable `Z`. `W` = T·Z·Tᴴ is in sensor coordinates.

    T is `basis`. It holds the linear equalities, and scales the problem well. If an equality mixes
    w with its conjugate, the coordinates are real, and so Z is.
    """

    def __init__(self, program: Program, unit: float | None = 1.0) -> None:
        """The objective is counted in `unit`s; `None` takes its rough size."""
        super().__init__(program, "qics")
        self._is_real = bool(real_equalities(program))
        if self._is_real:
            matrix, size = make_frame(program)
            self.basis = matrix[: len(program.samples)]
        else:
            self.basis, size = scaled_basis(program)
        self.unit = size if unit is None else unit
        dimension = self.basis.shape[1]
        if dimension == 0:
            raise InputError("The constraints null all of the samples. Remove one of them.")
        if dimension > _LARGEST_DIMENSION:
            raise Unsolvable(
                f"W has {dimension}² unknowns, too many for PICOS (the most is "
                f"{_LARGEST_DIMENSION}²). Use the native solver, or add SignalSubspace()."
            )
        kind = picos.SymmetricVariable if self._is_real else picos.HermitianVariable
        self.Z = kind("Z", dimension)
        self._entries = (self.Z.real + self.Z.imag).vec
        # PICOS cannot pass a matrix inequality in a Hermitian scalar to MOSEK.
        self.add_constraint(self.Z >> 0 if dimension > 1 else self.Z.real >= 0)
        if program.terms or program.conditions:  # These are functions of Z's last column.
            rows = np.hstack([self.basis, 1j * self.basis])
            self.frame = Frame(
                np.vstack([rows, rows.conj(), np.eye(2 * dimension)[dimension - 1]]), size
            )
            self.coordinates = self.Z[:, -1].real // self.Z[:, -1].imag
        self._add_constraints()
        self._finish(self._objective_in(size if unit in (None, 1.0) else self.unit))

    def breaks_a_raw_constraint(self) -> bool:
        return any(
            is_broken(each, self.Z) for each in self.raw_constraints + self.added_constraints()
        )

    def added_miss(self, weights: Complex) -> str | None:
        """How the weights miss the constraints that the user added to this problem."""
        if self.program.has_spare:
            weights = np.append(weights, self.basis[-1, -1])
        basis = np.vstack([self.basis.real, self.basis.imag]) if self._is_real else self.basis
        parts = np.concatenate([weights.real, weights.imag]) if self._is_real else weights
        point = np.linalg.lstsq(basis, parts)[0]
        return miss_text(self.added_constraints(), self.Z, np.outer(point, point.conj()))

    @cached_property
    def W(self) -> Any:
        """With taps, it is summed over them, so that aᴴWa is still the power gain."""
        taps = self.program.taps or 1
        rows = self.basis[: len(self.basis) - self.program.has_spare]
        bases = [picos.Constant("T", rows[tap::taps]) for tap in range(taps)]
        product = picos.sum([basis * self.Z * basis.H for basis in bases])
        # Exactly Hermitian, or an equality on the diagonal would bind its rounding error too.
        return ((product + product.H) / 2).renamed("W")

    @cached_property
    def w(self) -> Any:
        if not self.program.anchored:
            raise AttributeError("This model leaves the weights' phase free, so there is only W.")
        rows = self.basis[: len(self.basis) - self.program.has_spare]
        return (picos.Constant("T", rows) * self.Z[:, -1]).renamed("w")

    def mapped(self, name: str, rows: Real) -> Any:
        """The expression rows·vec(Re Z + Im Z)."""
        return (picos.Constant(name, rows) * self._entries).renamed(f"{name}(Z)")

    def _add_constraints(self) -> None:
        exact = [bounds for bounds in self.program.bounds if bounds.exact]
        equalities = [bound_rows(bounds, self.basis) for bounds in exact]
        if self.program.anchored:
            equalities.append(np.eye(1, len(self._entries), len(self._entries) - 1))
        if equalities:
            stacked = np.vstack(equalities)
            if self._is_real:  # A symmetric Z cannot tell a row from its transpose.
                squares = stacked.reshape(-1, *self.Z.shape)
                stacked = (squares + squares.swapaxes(1, 2)).reshape(stacked.shape) / 2
            rows: Any = independent(stacked)
            if rows is None:
                raise InfeasibleError(
                    f"No weights can meet {' and '.join(bounds.name for bounds in exact)}: the "
                    "magnitudes contradict each other, or the linear equalities. Remove one."
                )
            lengths = np.linalg.norm(rows, axis=1)
            self.add_constraint(self.mapped("gains", rows / lengths[:, None]) == 1 / lengths)
        for bounds in self.program.bounds:
            if not bounds.exact:
                ratios = self.mapped("mask", bound_rows(bounds, self.basis))
                self.add_constraint(ratios <= 1 if bounds.sense == "upper" else ratios >= 1)
        held = real_equalities(self.program)
        for condition in self.program.conditions:
            if not any(condition is each for each in held):
                self._add_condition(condition.on_grid())
                self._add_square_of(condition.on_grid())
        self.raw_constraints = [
            self.add_constraint(well_scaled(constraint))
            for extension in self.program.extensions
            if extension.weight is None
            for constraint in built_constraints(extension, self.W)
        ]

    def _power_rows(self, rows: Complex) -> Real | None:
        """Rows that give each norm's square, if that is linear in W."""
        form = analytic(rows)
        return None if form is None else run_rows(form[0].conj().transpose(2, 0, 1), self.basis)

    def _sizes(self, norms: Norms, unit: float) -> Any:
        rows = self._power_rows(norms.rows) if norms.power == 2 else None
        if rows is None:
            return super()._sizes(norms, unit)
        powers = self.mapped("powers", rows / unit)
        if norms.reduce != "max":
            return powers
        largest = self._epigraph(1)
        self.add_constraint(powers <= largest)
        return largest

    def _add_square_of(self, condition: Function) -> None:
        """A cone binds only the column w. Its square binds W, and tightens the relaxation."""
        if len(condition.norms) != 1 or (norms := condition.norms[0]).power != 1:
            return
        if (rows := self._power_rows(norms.rows)) is None:
            return
        rows = rows.sum(axis=0, keepdims=True) if norms.reduce == "sum" else rows
        slopes, constants = same_real_part(condition.linear)
        heads = slopes + constants[:, None] * self.program.gain(np.eye(len(self.basis)))
        sides = norms.weights[:, None] ** 2 * rows, run_rows(heads.conj().T[:, :, None], self.basis)
        units = self._units(condition) ** 2
        self.add_constraint(self.mapped("squared", (sides[0] - sides[1]) / units[:, None]) <= 0)

    def _objective_in(self, size: float) -> Any:
        # Each term has an epigraph of its own: their sum would be a generic quadratic, on which
        # CVXOPT often fails.
        program = self.program
        penalty = total_row(self.basis.conj().T @ program.penalty)
        objective = self.mapped("penalty", penalty / self.unit)
        if program.misfit.constant:
            objective += program.misfit.constant / self.unit
        if program.misfit.spread:
            rows, goal = misfit_rows(program, self.basis)
            residuals = self.mapped("powers", rows / np.sqrt(size)) - goal / np.sqrt(size)
            misfit = picos.RealVariable("misfit")
            self.add_constraint(abs(residuals.renamed("residuals(Z)")) ** 2 <= misfit)
            objective += size / self.unit * misfit
        self._extra_terms = []
        for function in program.terms:
            term = self._value(function.on_grid(), np.array([size]))
            objective += size / self.unit * term
            self._extra_terms.append((size, term))
        for index, extension in enumerate(program.extensions):
            if extension.weight is not None:
                term = built_term(extension, self.W)
                epigraph = picos.RealVariable(f"term{index}")
                self.add_constraint(term <= epigraph)
                objective += extension.weight / self.unit * epigraph
                self._extra_terms.append((extension.weight, term))
        return objective

    def objective_at_answer(self, factor: Complex) -> float:
        extra = sum(weight * term.value for weight, term in self._extra_terms)
        return self.program.objective(factor) + extra

    def users_weights(self, factor: Complex) -> Complex | None:
        """The value of a user's own variable that stands for w, as in [[W, w], [wᴴ, 1]] ⪰ 0."""
        factor = factor[: len(factor) - self.program.has_spare]
        for variable in self.variables.values():
            if isinstance(variable, picos.ComplexVariable) and len(variable) == len(factor):
                value = np.ravel(variable.np)
                reach = np.linalg.norm(value) * np.linalg.norm(factor)
                if np.linalg.norm(value.conj() @ factor) > _TIED * reach:
                    return value
        return None

    def factor(self) -> Complex:
        matrix = np.array(self.Z.value).reshape(self.Z.shape)
        powers, vectors = np.linalg.eigh(matrix)
        factor = vectors[:, powers > 0] * np.sqrt(powers[powers > 0])
        if self.program.anchored and factor[-1].any():
            factor /= np.linalg.norm(factor[-1])
        return self.basis @ factor
