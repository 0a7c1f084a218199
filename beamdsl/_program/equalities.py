"""Linear equalities Cᴴw = v, turned into a basis of the weights that they allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError
from beamdsl._program.program import squared_norms
from beamdsl._runtime.lapack import lapack

# A column that lies this near to the others' span, relative to its length, repeats them.
_DEPENDENT = 1e-12
# Leaves room for rounding under the relative error of 1e-9 that the weights' gains may have.
_GAIN_ERROR = 2e-10


class Equality(NamedTuple):
    source: object  # What messages name.
    columns: Complex
    values: Complex


def _solve(equalities: Sequence[Equality]) -> tuple[Complex, Complex | None] | None:
    """A basis of Cᴴw = 0 and the shortest w with Cᴴw = v ≠ 0; `None` if no w ≠ 0 will do."""
    columns = np.concatenate([equality.columns for equality in equalities], axis=1)
    values = np.concatenate([equality.values for equality in equalities])
    lengths = np.sqrt(squared_norms(columns))
    lengths[lengths == 0] = 1
    unit_columns, unit_values = columns / lengths, values / lengths
    sensors, count = columns.shape
    left, strengths, right, failed = lapack().zgesdd(unit_columns, full_matrices=count < sensors)
    if failed:
        left, strengths, right, _ = lapack().zgesvd(unit_columns, full_matrices=count < sensors)
    rank = np.count_nonzero(strengths > _DEPENDENT)
    if not values.any():
        return (left[:, rank:], None) if rank < sensors else None
    shortest = left[:, :rank] @ (right[:rank] @ unit_values / strengths[:rank])
    # Weights so long that rounding alone would break the equalities are no answer either.
    error = np.abs(shortest @ unit_columns.conj() - unit_values).max()
    error += np.finfo(float).eps * np.linalg.norm(shortest)
    return (left[:, rank:], shortest) if error <= _GAIN_ERROR * np.abs(unit_values).max() else None


def allowed_basis(equalities: Sequence[Equality]) -> tuple[Complex | None, bool]:
    """A `Program`'s basis, and whether it is anchored."""
    if not equalities:
        return None, False
    solved = _solve(equalities)
    if solved is None:
        raise InfeasibleError(_explain(equalities))
    free, shortest = solved
    if shortest is None:
        return np.ascontiguousarray(free), False
    return np.concatenate([free, shortest[:, None]], axis=1), True


def _explain(equalities: Sequence[Equality]) -> str:
    culprits = list(equalities)
    for equality in equalities:
        others = [culprit for culprit in culprits if culprit is not equality]
        if others and _solve(others) is None:
            culprits = others
    names = " and ".join(dict.fromkeys(repr(culprit.source) for culprit in culprits))
    if any(culprit.values.any() for culprit in culprits):
        return (
            f"No weights can meet {names}: the values asked for contradict each other. "
            "Remove one of them, or change it so that they agree."
        )
    return (
        f"Only w = 0 can meet {names}: all {len(culprits[0].columns)} degrees of freedom are used "
        "up, one for each sensor. Ask for fewer nulls, or for a larger subspace."
    )
