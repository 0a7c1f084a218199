"""Constants, magnitudes, and weighted sums of them and of affine expressions."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._program.functions import Function, Norms, rows_of
from beamdsl._specs.draft import Draft
from beamdsl._specs.expressions.expression import Expression, Traits
from beamdsl._specs.sectors import Continuum
from beamdsl._value import argument_text


def _traits_of(value: Any) -> Traits:
    return Traits(np.size(value), not np.ndim(value), np.isrealobj(value))


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Expression):
    value: Any

    @cached_property
    def _traits(self) -> Traits:
        return _traits_of(self.value)

    def _rows(self, draft: Draft) -> Complex:
        values = np.reshape(self.value, (-1, 1))
        return rows_of(np.zeros((len(values), 1, draft.sensors * (draft.taps or 1))), values)

    def _text(self, is_math: bool) -> str:
        return argument_text(self.value)


@dataclass(frozen=True, eq=False, repr=False)
class Magnitude(Expression):
    """The `p`-norm of an affine expression or, with no `p`, each entry's modulus; to a power."""

    of: Expression
    p: float | None
    power: int

    @cached_property
    def _traits(self) -> Traits:
        traits = self.of._traits._replace(is_real=True, is_affine=False)
        return traits if self.p is None else traits._replace(length=1, is_scalar=True)

    def is_linear_in_lifted(self) -> bool:
        """Whether its square is linear in wwᴴ, so that a relaxation can bound it from below."""
        return self.p in (None, 2) and len(self.of._traits.uses) == 1

    def norms(self, draft: Draft, weights: Any) -> Norms:
        rows, weights = self.of._rows(draft), np.atleast_1d(weights)
        draft.check_sizes(rows.reshape(-1, 1))
        if self.p == 2:
            return Norms(rows.reshape(1, -1, rows.shape[2]), weights, self.power)
        if self.p is None:
            return Norms(rows, weights, self.power)
        reduce: Any = "sum" if self.p == 1 else "max"
        return Norms(rows, weights, self.power, reduce, _imposed(self.of, draft))

    def _text(self, is_math: bool) -> str:
        inner, is_squared = self.of._text(is_math), self.power == 2
        if not is_math:
            if self.p is None:
                return f"abs({inner})" + " ** 2" * is_squared
            order = {1.0: ", 1", 2.0: "", np.inf: ", inf"}[self.p]
            return f"sum_squares({inner})" if is_squared else f"norm({inner}{order})"
        if self.p is None:
            return f"|{inner}|" + "²" * is_squared
        if isinstance(self.of._traits.length, Continuum):
            return f"max(|{inner}| for {self.of._traits.length})"
        return f"‖{inner}‖" + {1.0: "₁", 2.0: "²" * is_squared, np.inf: "∞"}[self.p]


def _imposed(expression: Expression, draft: Draft) -> Any:
    length = expression._traits.length
    return draft.grid(length)[1] if isinstance(length, Continuum) else slice(None)


def common_length(whole: Expression, lengths: Iterable[Any]) -> Any:
    """The length of an entry-by-entry operation's result, in which single values are repeated."""
    distinct = list(dict.fromkeys(length for length in lengths if length != 1))
    known = [length for length in distinct if length is not None]
    if len(distinct) > 1 and any(isinstance(length, Continuum) for length in known):
        raise InputError(
            f"{whole!r} joins a continuum of azimuths with another, or with a vector. Give each "
            "sector a constraint of its own, with one level, or list the azimuths."
        )
    if len(known) > 1:
        raise InputError(
            f"{whole!r} joins {known[0]:,} entries with {known[1]:,}. They must be as many, or one "
            "of them a single value."
        )
    return known[0] if known else None if distinct else 1


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Expression):
    """Σ factor · part, entry by entry. No part is itself a sum."""

    summands: tuple[tuple[Any, Expression], ...]

    def _summands(self) -> tuple[tuple[Any, Expression], ...]:
        return self.summands

    @cached_property
    def _traits(self) -> Traits:
        each = [_traits_of(factor) for factor, _ in self.summands]
        each += [part._traits for _, part in self.summands]
        return Traits(
            common_length(self, (traits.length for traits in each)),
            all(traits.is_scalar for traits in each),
            all(traits.is_real for traits in each),
            all(traits.is_affine for traits in each),
            frozenset().union(*(traits.uses for traits in each)),
        )

    def _rows(self, draft: Draft) -> Complex:
        parts = [(factor, part, part._rows(draft)) for factor, part in self.summands]
        sizes = [size for factor, _, rows in parts for size in (np.size(factor), len(rows))]
        common_length(self, sizes)
        taps = {rows.shape[1] for _, part, rows in parts if not isinstance(part, Constant)}
        if len(taps) > 1:
            raise InputError(
                f"With taps, {self!r} adds samples of the output to filters, which have a value "
                "for each tap. Write them as separate terms or constraints."
            )
        delay = draft.pure_delay()[:, None] if taps - {1} else 1
        return sum(  # type: ignore[return-value]
            np.reshape(factor, (-1, 1, 1)) * rows * (delay if isinstance(part, Constant) else 1)
            for factor, part, rows in parts
        )

    def _text(self, is_math: bool) -> str:
        minus, times = ("−", "·") if is_math else ("-", " * ")
        text = ""
        for factor, part in self.summands:
            if isinstance(part, Constant) and isinstance(part.value, float):
                factor, part = -1.0 if factor * part.value < 0 else 1.0, Constant(abs(part.value))
            is_negative = isinstance(factor, float) and factor < 0
            factor = -factor if is_negative else factor
            if isinstance(factor, float) and factor == 1:
                term = part._text(is_math)
            else:
                term = argument_text(factor) + times + part._operand_text(is_math)
            sign = minus if is_negative else "+"
            text += f" {sign} {term}" if text else minus * is_negative + term
        return text

    def _operand_text(self, is_math: bool) -> str:
        return f"({self._text(is_math)})"


def split(expression: Expression) -> tuple[list[tuple[Any, Magnitude]], Expression]:
    """The magnitudes in it with their factors, and the affine rest."""
    summands = expression._summands()
    rest = tuple(each for each in summands if not isinstance(each[1], Magnitude))
    magnitudes = [(factor, part) for factor, part in summands if isinstance(part, Magnitude)]
    return magnitudes, Sum(rest) if rest else Constant(0.0)


def as_function(expression: Expression, draft: Draft) -> Function:
    """A real expression, in numbers. With taps, its affine part is taken at the middle tap."""
    magnitudes, rest = split(expression)
    rows = rest._rows(draft)
    draft.check_sizes(rows.reshape(-1, 1))
    norms = tuple(part.norms(draft, factor) for factor, part in magnitudes)
    sizes = [
        size for each in norms for size in (each.weights.size, 1 if each.reduce else len(each.rows))
    ]
    count = common_length(expression, [len(rows), *sizes])
    linear = np.broadcast_to(rows[:, (rows.shape[1] - 1) // 2], (count, rows.shape[2]))
    return Function(repr(draft.spec), linear, norms, imposed=_imposed(expression, draft))
