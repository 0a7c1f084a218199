"""Users' PICOS constraints are in the data's units, but solvers' tolerances are absolute."""

from typing import Any

import numpy as np
import picos
from picos.constraints import LMIConstraint
from picos.constraints.constraint import ConicConstraint
from picos.expressions import NotValued, ZeroSpace

from beamdsl._checks import Real

_WELL_SCALED = 1e-2, 1e2
_DEPENDENT = 1e-12
_ALLOWED_EXCESS = 1e-5


def _coefficients(expression: Any) -> Real:
    """A row for each entry of a real affine expression, with its constant last."""
    order = {variable: variable.id for variable in expression.variables}
    linear, constant = expression.scipy_sparse_matrix_form(order, dense_b=True)
    return np.column_stack([linear.toarray(), constant])


def _independent_zeros(zeros: Any, rows: Real) -> Any:
    """A real quantity's imaginary part is rounding error, which a solver would enforce."""
    left, spread, _ = np.linalg.svd(rows, full_matrices=False)
    kept = spread > _DEPENDENT * spread[0]
    return picos.Constant("independent", (left[:, kept] / spread[kept]).T) * zeros == 0


def well_scaled(constraint: Any) -> Any:
    """The same constraint, with coefficients near 1 if it is a cone's."""
    if isinstance(constraint, LMIConstraint):
        member, cone = constraint.psd, picos.PositiveSemidefiniteCone()
    elif isinstance(constraint, ConicConstraint):
        member, cone = constraint.conic_membership_form
    else:
        return constraint
    parts = member.real.vec // member.imag.vec
    rows = _coefficients(parts)
    size = float(np.abs(rows).max())
    if size and isinstance(cone, ZeroSpace):
        return _independent_zeros(parts, rows)
    if not size or _WELL_SCALED[0] < size < _WELL_SCALED[1]:
        return constraint
    return member / size << cone


def _slack(constraint: Any) -> Real:
    """NaN where PICOS cannot give it: for a matrix, or outside a function's domain."""
    if isinstance(constraint, LMIConstraint):
        return np.linalg.eigvalsh(constraint.psd.np2d)
    try:
        return picos.Constant(constraint.slack).np2d
    except (AssertionError, ArithmeticError, ValueError, NotValued):
        return np.array(np.nan)


def is_broken(constraint: Any, lifted: Any) -> bool:
    """Whether the solved variable `lifted` misses a constraint that is on it alone."""
    if constraint.variables != {lifted} or not (least := _slack(constraint).min()) < 0:
        return False
    # The problem is scaled so that Z near I is typical, which shows the constraint's units.
    solved, chirp = lifted.value, np.exp(1j * np.arange(lifted.shape[0]) ** 2)
    lifted.value = np.eye(chirp.size) + np.outer(chirp, chirp.conj())
    try:
        return bool(least < -_ALLOWED_EXCESS * np.abs(_slack(constraint)).max())
    finally:
        lifted.value = solved
