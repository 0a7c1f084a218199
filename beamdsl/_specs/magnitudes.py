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
    """tr(W cₖcₖᴴ) = |vₖ|² for each column of `C` (eq. 16 as printed): `Linear` without phases."""

    _exact = True


class MaxMagnitude(_Magnitudes):
    """|wᴴcₖ| ≤ |vₖ| for each column of `C`."""

    _exact = False
