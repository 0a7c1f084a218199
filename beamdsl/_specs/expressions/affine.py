"""The expressions that are affine in the weights."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex, Real, real_array, real_number, whole_number
from beamdsl._errors import InputError
from beamdsl._program.functions import conjugated, rows_of
from beamdsl._samples import stacked
from beamdsl._specs.draft import Draft
from beamdsl._specs.expressions.expression import Expression, Traits
from beamdsl._specs.sectors import Continuum
from beamdsl._value import argument_text

_HIGHEST_DERIVATIVE = 4
# Central differences on 11 points, 40 to a lobe, give a derivative to about ten digits.
_STENCIL = np.arange(-5.0, 6.0)
_STEPS_PER_LOBE = 40
_DIFFERENCE_NOISE = 1e-12  # Of the steering vector. Along a line's own axis, that is all there is.

_W, _CONJUGATE = frozenset({"w"}), frozenset({"conjugate"})


def _per_tap(draft: Draft, matrix: Complex) -> Complex:
    """The rows of matrix·w, with a row for each tap of each entry."""
    rows = draft.on_each_tap(matrix.T).T
    return rows_of(rows).reshape(len(matrix), draft.taps or 1, -1)


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Expression):
    """The unknown weights w, in which to write objectives and constraints.

    Its length comes from the data or the array, so one model suits any of them. Index it, add
    constants, multiply by them with ``*`` and ``@``, and take `real`, `imag`, `conj` and `H`. Then
    take magnitudes with ``abs``, ``abs(e) ** 2``, `norm` and `sum_squares`. A comparison is a
    `Constraint`, and a convex scalar is an `Objective`. Both mix with the named specs.

    Raises
    ------
    InputError
        From the operation that makes an expression that cannot be handled.

    Examples
    --------
    >>> w = bd.Weights()
    >>> model = bd.minimize(bd.norm(w)).subject_to(w.response(20) == 1, w[0] == 0)
    >>> abs(model.solve(array=bd.ULA(5)).weights).round(3)
    array([0.  , 0.25, 0.25, 0.25, 0.25])
    """

    @property
    def _traits(self) -> Traits:
        return Traits(None, uses=_W)

    def response(
        self, azimuths: ArrayLike | Continuum, elevation: ArrayLike = 0, *, derivative: int = 0
    ) -> Expression:
        """The complex gain wᴴa towards one direction, several, or a continuum.

        Parameters
        ----------
        azimuths : float, array_like of shape (K,), Sector or Outside
            In degrees.
        elevation : float, or array_like of shape (K,)
            In degrees.
        derivative : int
            The order, up to 4, of a derivative with respect to the azimuth in degrees.

        Returns
        -------
        expression
            A scalar for one direction, and otherwise a vector.

        Examples
        --------
        >>> print(bd.Weights().response(20, derivative=1) == 0)
        wᴴa′(20°) = 0
        """
        order = whole_number("derivative", derivative, at_least=0, at_most=_HIGHEST_DERIVATIVE)
        if isinstance(azimuths, Continuum):
            return Response(azimuths, real_number("elevation", elevation), order)
        angles = real_array("azimuth", azimuths), real_array("elevation", elevation)
        sizes = {each.size for each in angles if each.ndim}
        if max(each.ndim for each in angles) > 1 or 0 in sizes or len(sizes - {1}) > 1:
            raise InputError(
                f"The azimuths have shape {angles[0].shape}, and the elevations {angles[1].shape}. "
                "Each must be one angle or a list of them, and two lists must be equally long."
            )
        azimuth, raised = (each if each.ndim else each.item() for each in angles)
        return Response(azimuth, raised, order)

    @property
    def output(self) -> Expression:
        """The output y = wᴴX, with an entry for each sample."""
        return Output()

    def _rows(self, draft: Draft) -> Complex:
        return _per_tap(draft, np.eye(draft.sensors, dtype=complex))

    def _text(self, is_math: bool) -> str:
        return "w"


def _derivatives(array: SensorArray, azimuths: Real, elevations: Any, order: int) -> Complex:
    step = array._resolution / _STEPS_PER_LOBE
    moments = math.factorial(order) * np.eye(_STENCIL.size)[order]
    shares = np.linalg.solve(np.vander(_STENCIL, increasing=True).T, moments)
    nearby = array.steering(azimuths + step * _STENCIL[:, None], elevations)
    differences = shares @ nearby
    noise = _DIFFERENCE_NOISE * np.abs(nearby).max(axis=(0, 1))
    return differences * (np.abs(differences).max(axis=0) > noise) / step**order


@dataclass(frozen=True, eq=False, repr=False)
class Response(Expression):
    azimuths: Any
    elevation: Any = 0.0
    derivative: int = 0

    @cached_property
    def _traits(self) -> Traits:
        if isinstance(self.azimuths, Continuum):
            return Traits(self.azimuths, uses=_CONJUGATE)
        both = np.broadcast(self.azimuths, self.elevation)
        return Traits(both.size, not both.ndim, uses=_CONJUGATE)

    def _rows(self, draft: Draft) -> Complex:
        array = draft.needed_array()
        if isinstance(self.azimuths, Continuum):
            azimuths = draft.grid(self.azimuths)[0]
        else:
            azimuths = np.atleast_1d(self.azimuths)
        if self.derivative:
            steering = _derivatives(array, azimuths, self.elevation, self.derivative)
        else:
            steering = array.steering(azimuths, self.elevation)
        return conjugated(_per_tap(draft, steering.conj().T))

    def _text(self, is_math: bool) -> str:
        is_continuum = isinstance(self.azimuths, Continuum)
        angles = [self.azimuths, *([self.elevation] if np.any(self.elevation) else [])]
        texts = [argument_text(angle) + "°" * is_math for angle in angles]
        if is_math:
            texts[0] = "θ" if is_continuum else texts[0]
            return f"wᴴa{'′' * self.derivative}({', '.join(texts)})"
        texts += [f"derivative={self.derivative}"] if self.derivative else []
        return f"w.response({', '.join(texts)})"


@dataclass(frozen=True, eq=False, repr=False)
class Output(Expression):
    @property
    def _traits(self) -> Traits:
        return Traits(None, uses=_CONJUGATE)

    def _rows(self, draft: Draft) -> Complex:
        return self._rows_at(draft, slice(None))

    def _rows_at(self, draft: Draft, places: Any) -> Complex:
        draft.needs_samples()
        samples = draft.samples()
        if draft.taps:  # As in `apply`, the record is taken to begin with zeros.
            samples = stacked(np.pad(samples, ((0, 0), (draft.taps - 1, 0))), draft.taps)
        return conjugated(rows_of(samples[:, places].conj().T))[:, None]

    def _text(self, is_math: bool) -> str:
        return "wᴴX" if is_math else "w.output"

    def _operand_text(self, is_math: bool) -> str:
        return "(wᴴX)" if is_math else "w.output"


@dataclass(frozen=True, eq=False, repr=False)
class Indexed(Expression):
    """`index` is a whole number, an array of them, or the start, stop and step of a slice."""

    of: Expression
    index: Any

    @cached_property
    def _traits(self) -> Traits:
        traits = self.of._traits
        if isinstance(traits.length, int):
            length = self._places(traits.length).size
        else:
            length = None if isinstance(self.index, tuple) else np.size(self.index)
        return traits._replace(length=length, is_scalar=isinstance(self.index, int))

    def _places(self, count: int) -> Any:
        try:
            places = np.arange(count)[
                slice(*self.index) if isinstance(self.index, tuple) else self.index
            ]
        except IndexError:
            places = np.empty(0, int)
        if not places.size:
            raise InputError(f"{self!r} is out of range: {self.of!r} has {count:,} entries.")
        return np.atleast_1d(places)

    def _rows(self, draft: Draft) -> Complex:
        if isinstance(self.of, Output):  # A few pilots need no copy of a long record.
            draft.needs_samples()
            return self.of._rows_at(draft, self._places(draft.samples().shape[1]))
        rows = self.of._rows(draft)
        return rows[self._places(len(rows))]

    def _text(self, is_math: bool) -> str:
        if isinstance(self.index, tuple):
            index = ":".join("" if edge is None else str(edge) for edge in self.index).removesuffix(
                ":"
            )
        else:
            index = argument_text(self.index)
        return f"{self.of._operand_text(is_math)}[{index}]"


@dataclass(frozen=True, eq=False, repr=False)
class Part(Expression):
    """`kind` is "real", "imag" or "conj"."""

    of: Expression
    kind: str

    @cached_property
    def _traits(self) -> Traits:
        traits = self.of._traits
        if self.kind != "conj":
            return traits._replace(is_real=True, uses=_W | _CONJUGATE)
        return traits._replace(uses={_W: _CONJUGATE, _CONJUGATE: _W}.get(traits.uses, traits.uses))

    def _rows(self, draft: Draft) -> Complex:
        rows = self.of._rows(draft)
        if self.kind == "conj":
            return conjugated(rows)
        rows = rows / 2 if self.kind == "real" else rows * -0.5j
        return rows + conjugated(rows)

    def _text(self, is_math: bool) -> str:
        if is_math:
            name = {"real": "Re", "imag": "Im", "conj": "conj"}[self.kind]
            return f"{name}({self.of._text(True)})"
        return f"{self.of._operand_text(False)}.{self.kind}{'()' * (self.kind == 'conj')}"


@dataclass(frozen=True, eq=False, repr=False)
class Product(Expression):
    """matrix @ of, or of @ matrix."""

    of: Expression
    matrix: Any
    is_left: bool

    @cached_property
    def _traits(self) -> Traits:
        traits = self.of._traits
        length = len(self._on_left(traits.length))
        is_real = traits.is_real and np.isrealobj(self.matrix)
        return traits._replace(length=length, is_scalar=self.matrix.ndim == 1, is_real=is_real)

    def _on_left(self, count: Any) -> Complex:
        matrix = np.atleast_2d(self.matrix if self.is_left else self.matrix.T)
        if count not in (None, matrix.shape[1]):
            fix = " Transpose the matrix." if len(matrix) == count else ""
            raise InputError(
                f"In {self!r}, the matrix has shape {self.matrix.shape}, but {self.of!r} has "
                f"{count:,} entries.{fix}"
            )
        return matrix

    def _rows(self, draft: Draft) -> Complex:
        rows = self.of._rows(draft)
        return np.tensordot(self._on_left(len(rows)), rows, 1)

    def _text(self, is_math: bool) -> str:
        is_hermitian = not self.is_left and Part(Weights(), "conj")._key() == self.of._key()
        own = ("wᴴ" if is_math else "w.H") if is_hermitian else self.of._operand_text(is_math)
        factors = [argument_text(self.matrix), own]
        return ("·" if is_math else " @ ").join(factors if self.is_left else factors[::-1])

    def _operand_text(self, is_math: bool) -> str:
        return f"({self._text(is_math)})"
