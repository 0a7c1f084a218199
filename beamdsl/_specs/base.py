"""The two kinds of spec, and how they compose."""

import reprlib
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import Array, SensorArray
from beamdsl._checks import Complex, complex_array, real_number
from beamdsl._errors import InputError
from beamdsl._specs.draft import Draft
from beamdsl._specs.evaluation import draft_for_weights, largest_error, without_raw_specs
from beamdsl._specs.latex import aligned, typeset
from beamdsl._value import Value, number_text


def _expansion(spec: "Objective | Constraint", draft: Draft) -> Any:
    x = draft.samples() if draft.has_samples else np.empty((draft.sensors, 0), complex)
    try:
        expanded = spec.expand(x, draft.array)
    except AttributeError as error:
        if error.obj is None and hasattr(Array, error.name or ""):
            draft.needed_array()
        raise
    if expanded is spec:
        raise InputError(f"{type(spec).__name__}.expand must return built-in specs, not itself.")
    return expanded


class Objective(Value):
    """A term to minimise. Terms add, and scale by non-negative numbers.

    For a term of your own, write it in `Weights`. If it depends on the samples or the array,
    subclass this and write `expand`.

    Examples
    --------
    >>> print(bd.ConstantModulus() + 0.5 * bd.norm(bd.Weights(), 1))
    (1/N) Σₙ (xₙᴴWxₙ − 1)² + 0.5·‖w‖₁
    """

    __array_ufunc__ = None  # So that a NumPy number times a term comes here.

    def expand(self, x: Complex, array: SensorArray | None) -> "Objective":
        """This term, written with the built-in ones or in `Weights`. A subclass supplies it.

        Parameters
        ----------
        x : ndarray, shape (P, N)
            The samples, read-only. N is 0 if the model is being solved without any.
        array
            The array, or ``None`` if none was given.

        Returns
        -------
        Objective

        Examples
        --------
        >>> class Loading(bd.Objective):
        ...     def expand(self, x, array):
        ...         return np.mean(abs(x) ** 2) * bd.TraceNorm()
        >>> Loading().evaluate([3], [[2j, -2j]])
        36.0
        """
        raise InputError(f"{type(self).__name__} needs a method expand(self, x, array).")

    def evaluate(
        self,
        weights: Any,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> float:
        """The term's value at given weights.

        Parameters
        ----------
        weights : Solution, Beam or array_like, shape (P,) or (P, L)
            A solution brings its own array.
        x, array, covariance : optional
            As for `Model.solve`, where they are needed.

        Returns
        -------
        float

        Raises
        ------
        InputError
            If something that it needs is missing, or it is written in PICOS.

        Examples
        --------
        >>> round(bd.OutputPower().evaluate([1, 1], covariance=np.diag([2, 8])), 9)
        10.0
        """
        draft, flat = draft_for_weights(self, weights, x, array, covariance)
        return without_raw_specs(draft.finish(self, ())).objective_at(flat)

    def _lower(self, draft: Draft, weight: float) -> None:
        expanded = _expansion(self, draft)
        for share, term in as_objective(expanded, f"{type(self).__name__}.expand")._terms():
            term._lower(draft, weight * share)

    def _terms(self) -> tuple[tuple[float, "Objective"], ...]:
        return ((1.0, self),)

    def __add__(self, other: "Objective") -> "Objective":
        return _weighted_sum(self._terms() + as_objective(other, "+")._terms())

    def __radd__(self, other: Any) -> "Objective":
        return self if isinstance(other, int) and other == 0 else self + other  # For sum().

    def __mul__(self, weight: float) -> "Objective":
        weight = real_number(f"The weight on {self!r}", weight)
        if weight < 0:
            raise InputError(
                f"The weight on {self!r} is negative ({weight:g}), which would reward that term "
                "and could make the program non-convex. Use a weight of 0 or more."
            )
        return _weighted_sum((weight * share, term) for share, term in self._terms())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Objective":
        if real_number("A divisor", divisor) == 0:
            raise InputError(f"{self!r} cannot be divided by 0.")
        return self * (1 / divisor)

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: "Objective") -> "Objective":
        return self + -(other if isinstance(other, Objective) else as_objective(other, "-"))

    def __and__(self, other: Any) -> "Objective":
        raise InputError(
            f"& joins constraints, and {self!r} is not one. Pass a term to minimize(...), and put "
            "brackets round each comparison: (a <= e) & (e <= b)."
        )

    __rand__ = __and__

    def __le__(self, other: Any) -> "Constraint":
        raise InputError(
            f"{self!r} can be minimised, but not compared. Write it in w = Weights(): "
            "OutputPower() is sum_squares(w.output) / N, and TraceNorm() is sum_squares(w)."
        )

    __ge__ = __le__

    def _repr_latex_(self) -> str:
        return f"${typeset(str(self))}$"


@dataclass(frozen=True, eq=False, repr=False)
class WeightedSum(Objective):
    terms: tuple[tuple[float, Objective], ...]

    def _terms(self) -> tuple[tuple[float, Objective], ...]:
        return self.terms

    def _key(self) -> Hashable:
        return frozenset((weight, type(term), term._key()) for weight, term in self.terms)

    def _join(self, text: Any, times: str) -> str:
        return " + ".join(
            text(term) if weight == 1 else f"{number_text(weight)}{times}{text(term)}"
            for weight, term in self.terms
        )

    def __repr__(self) -> str:
        return self._join(repr, " * ")

    def __str__(self) -> str:
        return self._join(str, "·")


def _weighted_sum(terms: Iterable[tuple[float, Objective]]) -> Objective:
    merged: list[tuple[float, Objective]] = []
    for weight, term in terms:
        for index, (earlier_weight, earlier) in enumerate(merged):
            if Value.__eq__(earlier, term):
                merged[index] = earlier_weight + weight, earlier
                break
        else:
            merged.append((weight, term))
    for weight, term in merged:
        real_number(f"The weight on {type(term).__name__}", weight)
    return merged[0][1] if len(merged) == 1 and merged[0][0] == 1 else WeightedSum(tuple(merged))


class Constraint(Value):
    """A condition on the weights. Constraints join with ``&`` into reusable sets.

    For a constraint of your own, compare expressions in `Weights`. If it depends on the samples or
    the array, subclass this and write `expand`.

    Examples
    --------
    >>> print(bd.LookDirection(20) & (abs(bd.Weights()) <= 0.2))
    wᴴa(20°) = 1
    |w| ≤ 0.2
    """

    def expand(self, x: Complex, array: SensorArray | None) -> "Constraint":
        """This constraint, written with the built-in ones or in `Weights`. A subclass supplies it.

        Parameters
        ----------
        x : ndarray, shape (P, N)
            The samples, read-only. N is 0 if the model is being solved without any.
        array
            The array, or ``None`` if none was given.

        Returns
        -------
        Constraint, or a list of them

        Examples
        --------
        >>> class EqualPower(bd.Constraint):
        ...     def expand(self, x, array):
        ...         return abs(bd.Weights()) == 1 / len(x)
        >>> EqualPower().evaluate([0.5, 1j])
        0.5
        """
        raise InputError(f"{type(self).__name__} needs a method expand(self, x, array).")

    def evaluate(
        self,
        weights: Any,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> float:
        """How far given weights are from meeting the constraint.

        Parameters
        ----------
        weights : Solution, Beam or array_like, shape (P,) or (P, L)
            A solution brings its own array.
        x, array, covariance : optional
            As for `Model.solve`, where they are needed.

        Returns
        -------
        float
            0 if it is met. Otherwise, the largest difference between the two sides of a
            comparison; or, for a named constraint, the largest error in a response's amplitude.

        Raises
        ------
        InputError
            If something that it needs is missing, or it is written in PICOS.

        Examples
        --------
        >>> (abs(bd.Weights()) <= 1).evaluate([0.5, 3j])
        2.0
        """
        draft, flat = draft_for_weights(self, weights, x, array, covariance)
        return largest_error(without_raw_specs(draft.finish(None, flatten([self], "&"))), flat)

    def _joined_text(self) -> str:
        """Its repr, as an operand of &."""
        return repr(self)

    def _repr_latex_(self) -> str:
        return aligned(("", line) for line in str(self).splitlines())

    def _lower(self, draft: Draft) -> None:
        for member in flatten([_expansion(self, draft)], f"{type(self).__name__}.expand"):
            member._lower(draft)

    def __and__(self, other: "Constraint") -> "Constraint":
        return ConstraintSet(flatten([self, other], "&"))

    def __add__(self, other: Any) -> "Constraint":
        raise InputError(f"{self!r} is a constraint. Join constraints with &, not with +.")

    def __bool__(self) -> bool:
        # `a and b` would quietly drop a.
        raise InputError("A constraint is neither true nor false. Join with &, not with `and`.")


@dataclass(frozen=True, eq=False, repr=False)
class ConstraintSet(Constraint):
    members: tuple[Constraint, ...]

    def _key(self) -> Hashable:
        return frozenset(Counter((type(member), member._key()) for member in self.members).items())

    def __repr__(self) -> str:
        return " & ".join(member._joined_text() for member in self.members)

    def __str__(self) -> str:
        return "\n".join(map(str, self.members))


def _not_a(kind: str, item: Any, where: str, example: str) -> InputError:
    if isinstance(item, type):
        fix = f"Call it: {item.__name__}(...)."
    elif isinstance(item, bool | np.bool_):
        fix = (
            "!= makes no constraint, and == between two magnitudes only tells whether they are the "
            "same expression. To equate them, write abs(a) ** 2 - abs(b) ** 2 == 0."
        )
    elif isinstance(item, Constraint):
        fix = "That is a constraint: pass it to subject_to(...)."
    elif isinstance(item, Objective):
        fix = "Pass a term to minimize(...), or compare an expression, as in abs(w) <= 1."
    else:
        fix = f"Use one such as {example}."
    return InputError(f"{where} needs {kind}, not {reprlib.repr(item)}. {fix}")


def as_objective(item: Any, where: str) -> Objective:
    if not isinstance(item, Objective):
        raise _not_a("an objective term", item, where, "ConstantModulus() or norm(w)")
    item._terms()  # An expression in w must be a convex scalar.
    return item


def flatten(items: Iterable[Any], where: str) -> tuple[Constraint, ...]:
    """The single constraints in sets and lists of them."""
    flat: list[Constraint] = []
    for item in items:
        if isinstance(item, ConstraintSet):
            flat += item.members
        elif isinstance(item, Constraint):
            flat.append(item)
        elif isinstance(item, list | tuple):
            flat += flatten(item, where)
        else:
            raise _not_a("a constraint", item, where, "Nulls(-30)")
    return tuple(flat)


def as_columns(name: str, value: Any) -> Complex:
    """A matrix (P, K); a vector is one column."""
    matrix = complex_array(name, value)
    if matrix.ndim not in (1, 2) or len(matrix) == 0:
        raise InputError(f"{name} has shape {matrix.shape}, but must be (sensors, K) or a vector.")
    return matrix.reshape(len(matrix), 1) if matrix.ndim == 1 else matrix


def shape_text(matrix: Complex) -> str:
    return f"{matrix.shape[0]} × {matrix.shape[1]}"
