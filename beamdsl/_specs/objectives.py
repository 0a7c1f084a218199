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
    """The paper's misfit: the mean, over the samples, of (zₙ − modulus²)².

    Here zₙ is the output's power, xₙᴴWxₙ.

    Parameters
    ----------
    modulus : float or None
        The envelope to aim for, in the output's units. ``None`` leaves it free, which gives
        the variance of z; a constraint must then fix the gain.
    weights : array_like, shape (N,), optional
        A factor from 0 up on each sample's misfit. A 0 leaves that sample out. With bounds
        or a free modulus, unequal weights are solved through PICOS.

    Raises
    ------
    InputError
        If the modulus is not above 0, or a weight is negative.

    Examples
    --------
    >>> bd.ConstantModulus(weights=[1, 0]).evaluate([1], [[2j, 5j]])
    4.5
    """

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
    """tr(W), the paper's stand-in for the rank of W.

    It is ‖w‖², and so its balance with other terms depends on the data's units.

    Examples
    --------
    >>> bd.TraceNorm().evaluate([3, 4j])
    25.0
    """

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.penalise(np.diag(np.full(draft.sensors, math.sqrt(weight), np.complex128)))

    def __str__(self) -> str:
        return "tr(W)"


@dataclass(frozen=True, eq=False, repr=False)
class OutputPower(Objective):
    """The output's mean power, wᴴRw. With a look direction, minimising it alone is MVDR.

    It needs only second moments, so it can be solved from a covariance.

    Examples
    --------
    >>> mvdr = bd.minimize(bd.OutputPower()).subject_to(bd.LookDirection(0))
    >>> mvdr.solve(covariance=np.diag([1, 3]), array=bd.ULA(2)).weights.real.round(3)
    array([0.75, 0.25])
    """

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.needs_covariance()
        draft.power_weight += weight

    def __str__(self) -> str:
        return "(1/N) Σₙ xₙᴴWxₙ"


@dataclass(frozen=True, eq=False, repr=False)
class ResponsePower(Objective):
    """The sum of the power gains towards the columns of `C`: a soft null.

    It is ``sum_squares(w.H @ C)``.

    Parameters
    ----------
    C : array_like, shape (P, K) or (P,)
        Steering vectors or signatures.

    Examples
    --------
    >>> bd.ResponsePower([[1, 1], [1, -1]]).evaluate([2, 1])
    10.0
    """

    C: Any

    def __post_init__(self) -> None:
        self._set(C=as_columns("C", self.C))

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.penalise(math.sqrt(weight) * draft.fitting(self.C))

    def __str__(self) -> str:
        return f"tr(CᴴWC)[C is {shape_text(self.C)}]"
