"""Compile a program to a PICOS problem."""

from functools import cached_property
from typing import Any

import numpy as np
import picos

from beamdsl._checks import Complex, Real
from beamdsl._errors import InfeasibleError, InputError, SolverError
from beamdsl._program.program import Extension, Program
from beamdsl._solvers.picos.raw_constraints import is_broken, well_scaled
from beamdsl._solvers.picos.rows import bound_rows, independent, misfit_rows, total_row
from beamdsl._solvers.picos.scaling import scaled_basis

_LARGEST_DIMENSION = 128


class LiftedProblem(picos.Problem):
    """A program in the Hermitian variable `Z`. `W` = T·Z·Tᴴ is in sensor coordinates.

    T is `basis`. It holds the linear equalities, and scales the problem well.
    """

    def __init__(self, program: Program, unit: float | None = 1.0) -> None:
        """The objective is counted in `unit`s; `None` takes its rough size."""
        super().__init__(solver="qics")  # Left to itself, PICOS picks an unlicensed MOSEK.
        self.program = program
        self.basis, size = scaled_basis(program)
        self.unit = size if unit is None else unit
        dimension = self.basis.shape[1]
        if dimension == 0:
            raise InputError("The constraints null all of the samples. Remove one of them.")
        if dimension > _LARGEST_DIMENSION:
            raise SolverError(
                f"W has {dimension}² unknowns, too many for PICOS (the most is "
                f"{_LARGEST_DIMENSION}²). Use the native solver, or add SignalSubspace()."
            )
        self.Z = picos.HermitianVariable("Z", dimension)
        self._entries = (self.Z.real + self.Z.imag).vec
        # PICOS cannot pass a matrix inequality in a Hermitian scalar to MOSEK.
        self.add_constraint(self.Z >> 0 if dimension > 1 else self.Z.real >= 0)
        self._add_constraints()
        self._set_objective(size if unit in (None, 1.0) else self.unit)
        self._own_constraints = len(self.constraints)

    def has_added_constraints(self) -> bool:
        return len(self.constraints) != self._own_constraints

    def breaks_a_raw_constraint(self) -> bool:
        added = list(self.constraints.values())[self._own_constraints :]
        return any(is_broken(constraint, self.Z) for constraint in self._raw_constraints + added)

    def extended_program(self) -> Program:
        """The program, with a mark among its extensions if the user has added constraints."""
        if not self.has_added_constraints():
            return self.program
        mark = Extension("the added constraints", lambda W: [])
        return self.program._replace(extensions=(*self.program.extensions, mark))

    @cached_property
    def W(self) -> Any:
        basis = picos.Constant("T", self.basis)
        product = basis * self.Z * basis.H
        # Exactly Hermitian, or an equality on the diagonal would bind its rounding error too.
        return ((product + product.H) / 2).renamed("W")

    def mapped(self, name: str, rows: Real) -> Any:
        """The expression rows·vec(Re Z + Im Z)."""
        return (picos.Constant(name, rows) * self._entries).renamed(f"{name}(Z)")

    def _add_constraints(self) -> None:
        exact = [bounds for bounds in self.program.bounds if bounds.exact]
        equalities = [bound_rows(bounds, self.basis) for bounds in exact]
        if self.program.anchored:
            equalities.append(np.eye(1, len(self._entries), len(self._entries) - 1))
        if equalities:
            rows = independent(np.vstack(equalities))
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
        self._raw_constraints = [
            self.add_constraint(well_scaled(constraint))
            for extension in self.program.extensions
            if extension.weight is None
            for constraint in self._built_constraints(extension)
        ]

    def _built(self, extension: Extension) -> Any:
        try:
            return extension.build(self.W)
        except (TypeError, NotImplementedError, IndexError) as error:
            raise InputError(
                f"{extension.name} could not be built ({error}). It must be a convex function of "
                "W. W is complex, so bound a real part, as in W[0, 1].real <= 1."
            ) from error

    def _built_constraints(self, extension: Extension) -> list[Any]:
        built = self._built(extension)
        constraints = list(built) if isinstance(built, list | tuple) else [built]
        if not all(isinstance(item, picos.constraints.Constraint) for item in constraints):
            raise InputError(f"{extension.name} must give a PICOS constraint, not {built!r}.")
        return constraints

    def _set_objective(self, size: float) -> None:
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
        self.extra_terms = []
        for index, extension in enumerate(program.extensions):
            if extension.weight is not None:
                term = self._built_term(extension)
                epigraph = picos.RealVariable(f"term{index}")
                self.add_constraint(term <= epigraph)
                objective += extension.weight / self.unit * epigraph
                self.extra_terms.append((extension.weight, term))
        self.set_objective("min", objective)
        self.own_objective = self.objective.function

    def _built_term(self, extension: Extension) -> Any:
        built = self._built(extension)
        term = built.refined if isinstance(built, picos.expressions.Expression) else None
        if isinstance(term, picos.expressions.ComplexAffineExpression):
            term = term.real  # Rounding leaves a trace of an imaginary part in aᴴWa.
        if term is None or not term.scalar or not term.convex:
            raise InputError(
                f"{extension.name} must give a convex, scalar PICOS expression, not {built!r}."
            )
        return term

    def factor(self) -> Complex:
        """V with VVᴴ = W, at the solved value of Z."""
        matrix = np.array(self.Z.value, dtype=complex).reshape(self.Z.shape)
        powers, vectors = np.linalg.eigh(matrix)
        factor = vectors[:, powers > 0] * np.sqrt(powers[powers > 0])
        if self.program.anchored and factor[-1].any():
            factor /= np.linalg.norm(factor[-1])
        return self.basis @ factor
