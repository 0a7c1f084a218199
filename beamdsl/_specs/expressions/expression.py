"""What every expression in w offers. The operators only name the operation that they stand for."""

import importlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._program.functions import extended
from beamdsl._specs.base import Objective
from beamdsl._specs.draft import Draft
from beamdsl._specs.evaluation import draft_for_weights
from beamdsl._specs.sectors import Continuum
from beamdsl._value import Value

if TYPE_CHECKING:
    from beamdsl._specs.expressions.comparison import Comparison

# NumPy hands its operators here, as in `array @ w`. Each is a method, and its reflection.
_UFUNCS = {
    "add": ("__add__", "__radd__"),
    "subtract": ("__sub__", "__rsub__"),
    "multiply": ("__mul__", "__rmul__"),
    "divide": ("__truediv__", "__rtruediv__"),
    "matmul": ("__matmul__", "__rmatmul__"),
    "less": ("__lt__", "__gt__"),
    "greater": ("__gt__", "__lt__"),
    "less_equal": ("__le__", "__ge__"),
    "greater_equal": ("__ge__", "__le__"),
    "equal": ("__eq__", "__eq__"),
    "absolute": ("__abs__",),
    "conjugate": ("conj",),
    "negative": ("__neg__",),
}


class Traits(NamedTuple):
    """What is known of an expression before there is any data."""

    length: int | Continuum | None  # `None` until the sensors or the samples are counted.
    is_scalar: bool = False
    is_real: bool = False
    is_affine: bool = True
    uses: frozenset[str] = frozenset()  # Of "w" and "conjugate".


def _operations() -> Any:
    """They build subclasses of `Expression`, and so cannot be imported before it."""
    return importlib.import_module("beamdsl._specs.expressions.operations")


class Expression(Objective):
    """A scalar or a vector that depends on the weights. Start from `Weights`."""

    @property
    def _traits(self) -> Traits:
        raise NotImplementedError

    def _text(self, is_math: bool) -> str:
        """As mathematics, or as the Python that makes it."""
        raise NotImplementedError

    def _operand_text(self, is_math: bool) -> str:
        """With brackets, if it needs them under an operator."""
        return self._text(is_math)

    def _rows(self, draft: Draft) -> Complex:
        """If it is affine: rows of shape (entries, taps, ·), to be multiplied by [w; w̄; 1]."""
        raise NotImplementedError

    def _summands(self) -> tuple[tuple[Any, "Expression"], ...]:
        return ((1.0, self),)

    def _terms(self) -> tuple[tuple[float, Objective], ...]:
        return _operations().as_terms(self)

    def _lower(self, draft: Draft, weight: float) -> None:
        draft.terms.append(_operations().as_function(weight * self, draft))

    def evaluate(
        self,
        weights: Any,
        x: ArrayLike | None = None,
        array: SensorArray | None = None,
        *,
        covariance: ArrayLike | None = None,
    ) -> Any:
        """The expression's value at given weights.

        Parameters
        ----------
        weights : Solution, Beam or array_like, shape (P,) or (P, L)
            A solution brings its own array.
        x : array_like, shape (P, N), optional
            The samples, if the expression has the output in it.
        array : optional
            The array, if the expression has a response in it.
        covariance : array_like, shape (P, P), optional
            In place of the samples, as in `Model.solve`.

        Returns
        -------
        number or ndarray
            Over a `Sector`, the values on the grid that it is checked on. With taps, an affine
            expression in the weights has one more axis, for the taps.

        Examples
        --------
        >>> w = bd.Weights()
        >>> bd.norm(w[:2] - 1, 1).evaluate([4, 1 + 2j, 9])
        5.0
        """
        draft, flat = draft_for_weights(self, weights, x, array, covariance)
        if self._traits.is_affine:
            values: Any = self._rows(draft) @ extended(flat)
            values = values[:, 0] if values.shape[1] == 1 else values
        else:
            values = _operations().as_function(self, draft).values(flat)
        values = values.real if self._traits.is_real else values
        values = values[0] if self._traits.is_scalar else values
        return values if values.ndim else values.item()

    @property
    def real(self) -> "Expression":
        """The real part of each entry."""
        return _operations().part(self, "real")

    @property
    def imag(self) -> "Expression":
        """The imaginary part of each entry."""
        return _operations().part(self, "imag")

    @property
    def T(self) -> "Expression":
        """The transpose. A vector has one axis, as in NumPy, so this is the expression itself."""
        return self

    @property
    def H(self) -> "Expression":
        """The conjugate transpose. A vector has one axis, as in NumPy, so this is `conj`."""
        return self.conj()

    def conj(self) -> "Expression":
        """The complex conjugate of each entry.

        Returns
        -------
        expression

        Examples
        --------
        >>> w = bd.Weights()
        >>> w == w[::-1].conj()
        w == w[::-1].conj()
        """
        return _operations().part(self, "conj")

    def __getitem__(self, index: Any) -> "Expression":
        return _operations().indexed(self, index)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Objective) and not isinstance(other, Expression):
            return super().__add__(other)
        return _operations().added(self, other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else _operations().added(other, self)

    def __sub__(self, other: Any) -> Any:
        return self + -(other if isinstance(other, Objective) else _operations().constant(other))

    def __rsub__(self, other: Any) -> Any:
        return other + -self

    def __neg__(self) -> "Expression":
        return self * -1

    def __mul__(self, factor: Any) -> "Expression":
        return _operations().scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Expression":
        return _operations().divided(self, divisor)

    def __rtruediv__(self, dividend: Any) -> "Expression":
        return _operations().divided(dividend, self)

    def __matmul__(self, matrix: Any) -> "Expression":
        return _operations().multiplied(self, matrix, False)

    def __rmatmul__(self, matrix: Any) -> "Expression":
        return _operations().multiplied(self, matrix, True)

    def __abs__(self) -> "Expression":
        return _operations().magnitude(self, None, 1)

    def __pow__(self, exponent: Any) -> "Expression":
        return _operations().raised(self, exponent)

    def __le__(self, other: Any) -> "Comparison":
        return _operations().compared(self, "<=", other)

    def __ge__(self, other: Any) -> "Comparison":
        return _operations().compared(self, ">=", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(
            f"A strict bound on {self!r} has no optimum. Use <= or >=. In place of max(a, b), put "
            "both in one vector e, and write bd.norm(e, np.inf)."
        )

    __gt__ = __lt__

    def __eq__(self, other: Any) -> Any:
        return _operations().equated(self, other)

    def __ne__(self, other: Any) -> bool:
        return not Value.__eq__(self, other)

    __hash__ = Value.__hash__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:  # type: ignore[override]
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            self._refuse(f"np.{ufunc.__name__}")
        place = int(inputs[0] is not self)
        return getattr(self, _UFUNCS[ufunc.__name__][place])(*inputs[:place], *inputs[place + 1 :])

    def __array__(self, *_: Any, **__: Any) -> NDArray[np.complex128]:
        self._refuse("A NumPy function")

    def __iter__(self) -> Iterator[NoReturn]:
        self._refuse("A loop, sum() or max()")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{what} cannot take {self!r}, which has no value yet. Write a sum as ones @ e, a sum "
            "of magnitudes as bd.norm(e, 1), and the largest as bd.norm(e, np.inf). For its value "
            "at given weights, call .evaluate(weights)."
        )

    def __repr__(self) -> str:
        return self._text(False)

    def __str__(self) -> str:
        length = self._traits.length
        return self._text(True) + (f" for {length}" if isinstance(length, Continuum) else "")
