"""The two kinds of spec, and how they compose."""

import reprlib
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamdsl._arrays import Array, SensorArray
from beamdsl._checks import Complex, complex_array, real_number
from beamdsl._errors import InputError
from beamdsl._specs.draft import Draft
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

    For a term of your own, subclass this and write `expand`.
    """

    __array_ufunc__ = None  # So that a NumPy number times a term comes here.

    def expand(self, x: Complex, array: SensorArray | None) -> "Objective":
        """This term for the samples `x` (P, N), written with the built-in ones."""
        raise InputError(f"{type(self).__name__} needs a method expand(self, x, array).")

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
        return self + -as_objective(other, "-")

    def __and__(self, other: Any) -> "Objective":
        raise _not_a("a constraint", self, "&", "Nulls(-30)")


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
    """A condition on the weights. Constraints join with `&` into reusable sets.

    For a constraint of your own, subclass this and write `expand`.
    """

    def expand(self, x: Complex, array: SensorArray | None) -> "Constraint":
        """This constraint for the samples `x` (P, N), written with the built-in ones."""
        raise InputError(f"{type(self).__name__} needs a method expand(self, x, array).")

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
        return " & ".join(map(repr, self.members))

    def __str__(self) -> str:
        return "\n".join(map(str, self.members))


def _not_a(kind: str, item: Any, where: str, example: str) -> InputError:
    if isinstance(item, type):
        fix = f"Call it: {item.__name__}(...)."
    elif isinstance(item, Constraint):
        fix = "That is a constraint: pass it to subject_to(...)."
    elif isinstance(item, Objective):
        fix = "That is a term: pass it to minimize(...)."
    else:
        fix = f"Use one such as {example}."
    return InputError(f"{where} needs {kind}, not {reprlib.repr(item)}. {fix}")


def as_objective(item: Any, where: str) -> Objective:
    if not isinstance(item, Objective):
        raise _not_a("an objective term", item, where, "ConstantModulus()")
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
