"""Build expressions, and refuse, where it is written, whatever could not be solved."""

import numbers
import operator
import reprlib
from typing import Any

import numpy as np

from beamdsl._checks import complex_array
from beamdsl._errors import InputError
from beamdsl._specs.base import Constraint, Objective
from beamdsl._specs.expressions.affine import Indexed, Part, Product
from beamdsl._specs.expressions.comparison import Comparison
from beamdsl._specs.expressions.expression import Expression
from beamdsl._specs.expressions.sums import Constant, Magnitude, Sum, as_function, split
from beamdsl._specs.sectors import Continuum
from beamdsl._value import Value

__all__ = ["as_function"]


def _numbers(value: Any, most_axes: int = 1) -> Any:
    """A Python number or a read-only array, which is real if its values are."""
    if isinstance(value, Constraint):
        raise InputError(f"{value!r} is a constraint. Pass it to subject_to(...), as it is.")
    if isinstance(value, Objective):
        raise InputError(
            f"{value!r} can be added to an objective, but not compared or multiplied. Write it in "
            "w: OutputPower() is sum_squares(w.output) / N, and TraceNorm() is sum_squares(w)."
        )
    values: Any = complex_array("A constant in an expression", value)
    if values.ndim > most_axes or not values.size:
        raise InputError(
            f"A constant has shape {values.shape}, but an expression is a scalar or a vector with "
            "one axis. Flatten a column with .ravel(), and multiply by a matrix with @."
        )
    values = values if values.imag.any() else values.real
    return values if values.ndim else values.item()


def _checked(expression: Expression) -> Expression:
    _ = expression._traits  # Finding them raises any error of shape.
    return expression


def constant(value: Any) -> Expression:
    return value if isinstance(value, Expression) else Constant(_numbers(value))


def added(left: Any, right: Any) -> Expression:
    return _checked(Sum(constant(left)._summands() + constant(right)._summands()))


def _not_affine(left: Any, symbol: str, right: Any) -> InputError:
    return InputError(
        f"{left!r} {symbol} {right!r} has the weights on both sides. Write a power as abs(e) ** 2 "
        "or sum_squares(e). For wᴴRw, use OutputPower() and solve(covariance=R), or else "
        "sum_squares(w.H @ F) with R = FFᴴ."
    )


def scaled(expression: Expression, factor: Any) -> Expression:
    if isinstance(factor, Expression):
        raise _not_affine(expression, "*", factor)
    factor = _numbers(factor)
    if not expression._traits.is_affine and np.iscomplexobj(factor):
        raise InputError(f"{expression!r} is a magnitude, so its factor must be real.")
    summands = []
    for own, each in expression._summands():
        if isinstance(each, Constant):
            _checked(Sum(((factor, each),)))
            sign = -1.0 if np.all(factor == -1) else 1.0  # So that e − c prints as it was written.
            summands.append((own * sign, constant(factor * sign * each.value)))
        else:
            _checked(Sum(((factor, constant(own)),)))
            summands.append((_numbers(factor * own), each))
    (first_factor, first), *others = summands
    is_plain = not others and isinstance(first_factor, float) and first_factor == 1
    return first if is_plain else _checked(Sum(tuple(summands)))


def divided(dividend: Any, divisor: Any) -> Expression:
    if isinstance(divisor, Expression):
        raise InputError(
            f"{dividend!r} / {divisor!r} divides by the weights. Multiply a bound on a ratio "
            "through, as in abs(a) ** 2 >= 10 * sum_squares(b). To optimise one, fix its "
            "numerator with a constraint, and minimise its denominator."
        )
    if not np.all(_numbers(divisor)):
        raise InputError(f"{dividend!r} cannot be divided by 0.")
    return scaled(dividend, 1 / _numbers(divisor))


def _affine_vector(expression: Expression, action: str) -> Expression:
    traits = expression._traits
    if not traits.is_affine:
        raise InputError(
            f"{expression!r} is a magnitude, and cannot be {action}. Do that inside it. A weighted "
            "sum of magnitudes is norm(c * e, 1), and one of squares is sum_squares(c**0.5 * e)."
        )
    if traits.is_scalar:
        raise InputError(f"{expression!r} is a scalar, and cannot be {action}. Scale it with *.")
    if isinstance(traits.length, Continuum):
        raise InputError(
            f"{expression!r} is a continuum, and cannot be {action}. List the azimuths."
        )
    return expression


def multiplied(expression: Expression, matrix: Any, is_left: bool) -> Expression:
    if isinstance(matrix, Expression):
        raise _not_affine(expression, "@", matrix)
    if not np.ndim(matrix := _numbers(matrix, most_axes=2)):
        raise InputError(f"@ needs a vector or a matrix. To scale {expression!r}, use *.")
    return _checked(Product(_affine_vector(expression, "multiplied by a matrix"), matrix, is_left))


def indexed(expression: Expression, index: Any) -> Expression:
    if isinstance(expression, Magnitude) and expression.p is None:
        return Magnitude(indexed(expression.of, index), None, expression.power)
    _affine_vector(expression, "indexed")
    try:
        if isinstance(index, slice):
            range(1)[index]
            edges = index.start, index.stop, index.step
            places: Any = tuple(None if edge is None else operator.index(edge) for edge in edges)
        elif isinstance(index, numbers.Integral):
            places = int(index)
        else:
            places = np.asarray(index)
            if isinstance(index, tuple) or places.ndim != 1:
                raise TypeError
            places = (
                places.nonzero()[0]
                if places.dtype == bool
                else places.astype(np.int64, casting="safe")
            )
            places.flags.writeable = False
    except (TypeError, ValueError):
        raise InputError(
            f"{expression!r} has one axis, so its index must be a whole number, a slice, or a list "
            f"of whole numbers or of booleans, and not {reprlib.repr(index)}."
        ) from None
    return _checked(Indexed(expression, places))


def part(expression: Expression, kind: str) -> Expression:
    if expression._traits.is_real:
        return scaled(expression, 0) if kind == "imag" else expression
    if not expression._traits.is_affine:
        raise InputError(f"{expression!r} adds a complex value to a magnitude. Take .real of it.")
    return Part(expression, kind)


def magnitude(expression: Any, p: float | None, power: int) -> Expression:
    if not isinstance(expression, Expression):
        raise InputError(
            f"norm and sum_squares need an expression in w = Weights(), not "
            f"{reprlib.repr(expression)}. For numbers, use NumPy. To join two expressions, add "
            "their sum_squares."
        )
    if isinstance(expression, Magnitude) and expression.p is None:
        if expression.power == 1:
            return magnitude(expression.of, p, power)
        if p == 1:
            return magnitude(expression.of, 2.0, 2)
    if not expression._traits.is_affine:
        raise InputError(
            f"{expression!r} holds a magnitude, so a magnitude of it is not convex. To keep abs(e) "
            "near a level, bound it on both sides: abs(e) >= lo, abs(e) <= hi. For the output's "
            "envelope, use ConstantModulus()."
        )
    if isinstance(expression._traits.length, Continuum) and p not in (None, np.inf):
        raise InputError(
            f"A sum over {expression!r} would depend on the grid. List the azimuths, as in "
            "w.response(np.linspace(lo, hi, 50)), or take the largest with norm(e, np.inf)."
        )
    return Magnitude(expression, p, power)


def raised(expression: Expression, exponent: Any) -> Expression:
    if isinstance(exponent, numbers.Real) and exponent == 2:
        if expression._traits.is_affine and expression._traits.is_real:
            return Magnitude(expression, None, 2)
        (factor, inner), *others = expression._summands()
        if (
            not others
            and isinstance(inner, Magnitude)
            and inner.p in (None, 2)
            and inner.power == 1
        ):
            return scaled(Magnitude(inner.of, inner.p, 2), factor**2)
    raise InputError(
        f"{expression._operand_text(False)} ** {reprlib.repr(exponent)} cannot be handled. The "
        "powers that can are abs(e) ** 2 and norm(e) ** 2, of an affine e. In a bound, take the "
        "root of the other side. For the output's envelope, use ConstantModulus()."
    )


def compared(left: Expression, relation: str, right: Any) -> Comparison:
    return Comparison(left, relation, constant(right))


def equated(left: Expression, right: Any) -> Comparison | bool:
    """Two objectives compare as values do. Otherwise, == makes a constraint."""
    if isinstance(right, Expression):
        if left._traits.is_affine or right._traits.is_affine:
            return compared(left, "==", right)
    elif not isinstance(right, Value | str | type(None)):
        return compared(left, "==", right)
    return Value.__eq__(left, right)


def as_terms(expression: Expression) -> tuple[tuple[float, Objective], ...]:
    """A convex, real scalar, as terms with non-negative weights."""
    traits = expression._traits
    if traits.length != 1:
        raise InputError(
            f"An objective is one number, but {expression!r} is a vector. Reduce it with "
            "sum_squares(e), norm(e, 1) or norm(e, np.inf)."
        )
    if not traits.is_real:
        raise InputError(
            f"An objective is real, but {expression!r} is complex. Take .real or abs()."
        )
    for factor, inner in split(expression)[0]:
        if np.any(factor < 0):
            raise InputError(
                f"The weight on {inner!r} is negative, so the objective is not convex. To make a "
                "response large, minimise -w.response(azimuth).real, or bound it from below with "
                "a constraint."
            )
    pairs = [(float(np.ravel(factor)[0]), each) for factor, each in expression._summands()]
    return tuple((abs(factor), -each if factor < 0 else each) for factor, each in pairs)


def norm(e: Expression, p: float = 2) -> Expression:
    """The `p`-norm of an expression in the weights.

    Parameters
    ----------
    e : expression
        Affine in `Weights`.
    p : {1, 2, np.inf}
        The sum of the entries' moduli, the Euclidean norm, or the largest modulus. Only the last
        can be taken over a `Sector`.

    Returns
    -------
    expression
        A convex scalar, to minimise or to compare.

    Raises
    ------
    InputError
        If `e` is not affine, or `p` is none of these.

    Examples
    --------
    >>> w = bd.Weights()
    >>> print(w.response(20).real >= 1 + 0.3 * bd.norm(w))
    Re(wᴴa(20°)) ≥ 1 + 0.3·‖w‖
    """
    order = np.inf if isinstance(p, str) and p.lower() == "inf" else p
    if not isinstance(order, numbers.Real) or order not in (1, 2, np.inf):
        raise InputError(f"The p of a norm must be 1, 2 or np.inf, not {reprlib.repr(p)}.")
    return magnitude(e, float(order), 1)


def sum_squares(e: Expression) -> Expression:
    """The sum of the squared moduli of an expression in the weights.

    Parameters
    ----------
    e : expression
        Affine in `Weights`.

    Returns
    -------
    expression
        A convex scalar, to minimise or to compare. It may be bounded from below too.

    Raises
    ------
    InputError
        If `e` is not affine.

    Examples
    --------
    >>> print(bd.sum_squares(bd.Weights().output[:2] - [1, -1]))
    ‖(wᴴX)[:2] − [1, -1]‖²
    """
    return magnitude(e, 2.0, 2)
