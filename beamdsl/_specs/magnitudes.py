"""Constraints on the size of a response, whatever its phase."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from beamdsl._specs.base import Constraint, as_columns
from beamdsl._specs.draft import Draft
from beamdsl._specs.equalities import one_value_each, values_text


@dataclass(frozen=True, eq=False, repr=False)
class _Magnitudes(Constraint):
    C: Any
    v: Any
    _exact: ClassVar[bool]

    def __post_init__(self) -> None:
        columns = as_columns("C", self.C)
        self._set(C=columns, v=one_value_each(columns, self.v))

    def _lower(self, draft: Draft) -> None:
        draft.check_sizes(self.v[None])
        columns, limits = draft.fitting(self.C), np.abs(self.v) ** 2
        null = limits == 0  # A bound of 0 would leave solvers no interior to start from.
        draft.require(columns[:, null])
        if not null.all():
            draft.bound(columns[:, ~null], limits[~null], sense="exact" if self._exact else "upper")

    def __str__(self) -> str:
        return f"cₖᴴWcₖ {'=' if self._exact else '≤'} |vₖ|², {values_text(self.C, self.v)}"


class Magnitude(_Magnitudes):
    """``abs(w.H @ C) == abs(v)``: the paper's eq. 16 as printed, or `Linear` without phases.

    It is not convex in w, so it is relaxed. If no weights are then found that meet it, the
    status is "relaxed".

    Parameters
    ----------
    C : array_like, shape (P, K) or (P,)
        A column for each response.
    v : complex or array_like, shape (K,)
        One value for all, or one for each column. Only its size counts.

    Examples
    --------
    >>> bd.Magnitude(np.eye(2), [1, 2]).evaluate([1j, -2])
    0.0
    """

    _exact = True


class MaxMagnitude(_Magnitudes):
    """``abs(w.H @ C) <= abs(v)``: a ceiling on each response.

    Parameters
    ----------
    C : array_like, shape (P, K) or (P,)
        A column for each response.
    v : complex or array_like, shape (K,)
        One value for all, or one for each column. Only its size counts.

    Examples
    --------
    >>> bd.MaxMagnitude(np.eye(2), 1).evaluate([0.5, 3j])
    2.0
    """

    _exact = False
