"""The terms of an objective."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamdsl._checks import real_array, real_number
from beamdsl._errors import InputError
from beamdsl._program.program import Misfit
from beamdsl._specs.base import Objective, as_columns, shape_text
from beamdsl._specs.draft import Draft
from beamdsl._value import number_text


@dataclass(frozen=True, eq=False, repr=False)
class ConstantModulus(Objective):
    """mean((|y|² − modulus²)²), the paper's misfit. `None` leaves the level free: var(|y|²)."""

    modulus: float | None = 1.0
    weights: Any = None

    def __post_init__(self) -> None:
        if self.modulus is not None:
            self._set(modulus=real_number("modulus", self.modulus, above=1e-30, at_most=1e30))
        if self.weights is not None:
            weights = real_array("weights", self.weights, booleans=True)
            if weights.ndim != 1 or not weights.any() or weights.min() < 0:
                raise InputError(
                    "The weights of ConstantModulus must be a list with one for each sample. None "
                    "may be negative, and some must be above 0."
                )
            self._set(weights=weights)

    def _lower(self, draft: Draft, weight: float) -> None:
        if self.modulus is None:
            term = Misfit(spread=weight)
        else:
            term = Misfit(spread=weight, level=weight, target=self.modulus**2)
        draft.add_misfit(term, self.weights)

    def __str__(self) -> str:
        if self.weights is None and self.modulus is None:
            return "varₙ(xₙᴴWxₙ)"
        level = "its weighted mean" if self.modulus is None else number_text(self.modulus**2)
        return f"(1/N) Σₙ {'' if self.weights is None else 'αₙ'}(xₙᴴWxₙ − {level})²"


@dataclass(frozen=True, eq=False, repr=False)
class TraceNorm(Objective):
    """tr(W), the paper's stand-in for rank. It is ‖w‖², so it depends on the data's units."""

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.penalise(np.diag(np.full(draft.sensors, math.sqrt(weight), np.complex128)))

    def __str__(self) -> str:
        return "tr(W)"


@dataclass(frozen=True, eq=False, repr=False)
class OutputPower(Objective):
    """mean(|y|²). With a look direction, minimising it alone is MVDR."""

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.needs_covariance()
        draft.power_weight += weight

    def __str__(self) -> str:
        return "(1/N) Σₙ xₙᴴWxₙ"


@dataclass(frozen=True, eq=False, repr=False)
class ResponsePower(Objective):
    """Σₖ |wᴴcₖ|² over the columns of `C` (P, K): a soft null."""

    C: Any

    def __post_init__(self) -> None:
        self._set(C=as_columns("C", self.C))

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.penalise(math.sqrt(weight) * draft.fitting(self.C))

    def __str__(self) -> str:
        return f"tr(CᴴWC)[C is {shape_text(self.C)}]"
