"""A comparison of two expressions, as a constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError
from beamdsl._program.equalities import Equality
from beamdsl._program.functions import Function, analytic
from beamdsl._specs.base import Constraint
from beamdsl._specs.draft import Draft
from beamdsl._specs.expressions.affine import Response
from beamdsl._specs.expressions.expression import Expression
from beamdsl._specs.expressions.sums import Constant, Magnitude, Sum, as_function, split
from beamdsl._specs.sectors import Continuum
from beamdsl._value import Value

_SYMBOLS = {"<=": "≤", ">=": "≥", "==": "="}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Constraint):
    left: Expression
    relation: str
    right: Expression

    def __post_init__(self) -> None:
        self._solvable()

    def _excess(self) -> Expression:
        """What must be at most 0, or be 0."""
        return self.right - self.left if self.relation == ">=" else self.left - self.right

    def _solvable(self) -> Expression:
        """The excess, in a form that is convex in w or linear in wwᴴ."""
        excess, is_equality = self._excess(), self.relation == "=="
        magnitudes, rest = split(excess)
        if is_equality and isinstance(excess._traits.length, Continuum):
            raise InputError(
                f"{self!r} cannot hold at every azimuth of a continuum. Bound it instead, as in "
                "abs(e - level) <= 0.01."
            )
        if (magnitudes or not is_equality) and not excess._traits.is_real:
            raise InputError(f"{self!r} orders complex values. Take .real, .imag or abs() of them.")
        concave = [each for factor, each in magnitudes if is_equality or np.any(factor < 0)]
        if not concave:
            return excess
        if awkward := [each for each in concave if not each.is_linear_in_lifted()]:
            raise InputError(
                f"In {self!r}, {awkward[0]!r} can only be bounded from above. From below, or "
                "exactly, one can bound abs(e), norm(e) and their squares, where e has no .real "
                "or .imag in it, and does not mix w with its conjugate."
            )
        if any(np.any(factor < 0) and np.any(factor > 0) for factor, _ in magnitudes):
            raise InputError(
                f"In {self!r}, factors differ in sign. Write a constraint for each sign."
            )
        has_constants_only = not rest._traits.uses
        if all(each.power == 2 for _, each in magnitudes) or (
            len(magnitudes) == 1 and has_constants_only
        ):
            return excess
        is_ratio = isinstance(rest, Constant) and len(magnitudes) == 2
        if is_ratio and all(each.power == 1 and each.p != 1 for _, each in magnitudes):
            return Sum(tuple((f * abs(f), Magnitude(each.of, each.p, 2)) for f, each in magnitudes))
        raise InputError(
            f"{self!r} is not convex, as it bounds {concave[0]!r} from below by more than a "
            "constant. Where the phase is free, write e.real in place of abs(e). Otherwise square "
            "every magnitude in it."
        )

    def _lower(self, draft: Draft) -> None:
        excess = self._solvable()
        self._mark(draft, excess)
        if self.relation == "==" and excess._traits.is_affine:
            _require_zero(draft, excess._rows(draft))
            return
        condition = as_function(excess, draft)._replace(is_equality=self.relation == "==")
        match condition.norms:
            case (norms,) if norms.reduce == "max" and len(condition.linear) == 1:
                # A bound on the largest is a bound on each.
                linear = np.broadcast_to(condition.linear, (len(norms.rows), norms.rows.shape[2]))
                each = norms._replace(reduce=None, imposed=slice(None))
                condition = Function(condition.name, linear, (each,), imposed=norms.imposed)
        match condition.norms:
            case (norms,) if not (norms.reduce or condition.linear[:, :-1].any()):
                _bound(draft, condition)
            case _:
                draft.conditions.append(condition)

    def _mark(self, draft: Draft, excess: Expression) -> None:
        """Note a gain, a null or a mask, just as the named spec for it would."""
        parts = [pair for pair in excess._summands() if not isinstance(pair[1], Constant)]
        if len(parts) != 1 or not np.all(parts[0][0]):
            return
        ((factor, part),) = parts
        level = -sum(f * c.value for f, c in excess._summands() if isinstance(c, Constant)) / factor
        response = part.of if isinstance(part, Magnitude) else part
        if not isinstance(response, Response) or response.derivative:
            return
        if part is response and self.relation == "==":
            for direction in np.broadcast(response.azimuths, response.elevation, level):
                draft.note_gain(*(each.item() for each in direction))
        elif isinstance(part, Magnitude) and isinstance(response.azimuths, Continuum) and level > 0:
            draft.note_mask(response.azimuths, level ** (1 / part.power))

    def evaluate(
        self,
        weights: Any,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> float:
        """How far the two sides are from meeting it; see `Constraint.evaluate`."""
        excess = self._excess()
        values = excess.evaluate(weights, x, array, covariance=covariance)
        if self.relation == "==":
            return float(np.abs(values).max())
        if np.ndim(values) > (not excess._traits.is_scalar):
            values = values[..., (values.shape[-1] - 1) // 2]
        return max(float(np.max(values)), 0.0)

    def __bool__(self) -> bool:
        if self.relation == "==" and Value.__eq__(self.left, self.right):
            return True
        raise InputError(
            f"{self!r} is a constraint, and neither true nor false. Python would drop half of "
            "a <= e <= b, or of `and`, so write (a <= e) & (e <= b). To test given weights, call "
            ".evaluate(weights)."
        )

    def __repr__(self) -> str:
        return f"{self.left!r} {self.relation} {self.right!r}"

    def _joined_text(self) -> str:
        return f"({self!r})"

    def __str__(self) -> str:
        length = self._excess()._traits.length
        where = f" for {length}" if isinstance(length, Continuum) else ""
        return f"{self.left._text(True)} {_SYMBOLS[self.relation]} {self.right._text(True)}{where}"


def _require_zero(draft: Draft, rows: Complex) -> None:
    rows = rows.reshape(-1, rows.shape[2])
    if not len(rows):
        return
    draft.check_sizes(rows.reshape(-1, 1))
    if (form := analytic(rows)) is None:
        draft.conditions.append(Function(repr(draft.spec), rows, is_equality=True))
    else:
        draft.equalities.append(Equality(draft.spec, form[0].conj().T, 0 - form[1]))


def _bound(draft: Draft, condition: Function) -> None:
    """One magnitude against constants. Solvers need each level to be above 0."""
    (norms,) = condition.norms
    constants = condition.linear[:, -1].real
    weights = np.broadcast_to(norms.weights, constants.shape)
    rows = np.broadcast_to(norms.rows, (constants.size, *norms.rows.shape[1:]))
    if condition.is_equality:
        is_impossible = np.where(weights, weights * constants > 0, constants != 0)
    else:
        is_impossible = (weights >= 0) & (constants > 0)
    if is_impossible.any():
        raise InfeasibleError(f"No weights can meet {draft.spec!r}: a magnitude is never negative.")
    _require_zero(
        draft, rows[(constants == 0) & ((weights != 0) if condition.is_equality else weights > 0)]
    )
    binds = weights * constants < 0
    if binds.all():
        draft.conditions.append(condition)
    elif binds.any():
        kept = norms._replace(rows=rows[binds], weights=weights[binds])
        draft.conditions.append(condition._replace(linear=condition.linear[binds], norms=(kept,)))
