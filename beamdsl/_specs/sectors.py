"""Continua of azimuths, and the grids that stand for them."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray, wrap_degrees
from beamdsl._checks import Real, real_number
from beamdsl._value import Value, number_text

# A solver gets about this many directions for each lobe, which leaves 0.1 dB between them. Its
# answer is checked on many more.
_IMPOSED_PER_LOBE = 10
_CHECKED_PER_IMPOSED = 6
_NARROWEST_GAP = 1e-9  # Degrees. Lobes that are closer than this touch, but for rounding.

Span = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Continuum(Value, ABC):
    lo: float
    hi: float

    def __post_init__(self) -> None:
        self._set(lo=real_number("lo", self.lo), hi=real_number("hi", self.hi))

    @property
    def _width(self) -> float:
        """From lo, turning the positive way, to hi."""
        return 360.0 if self.hi - self.lo >= 360 else (self.hi - self.lo) % 360

    @abstractmethod
    def _spans(self, array: SensorArray) -> list[Span]:
        """Each as rising azimuths."""

    @abstractmethod
    def _edges(self) -> Span:
        """Where it starts and stops, turning the positive way."""

    def _interval(self) -> str:
        return f"[{number_text(self.lo)}°, {number_text(self.hi)}°]"

    def _grid(self, array: SensorArray) -> tuple[Real, NDArray[np.intp]]:
        """The azimuths at which it is checked, and the places of those that a solver is given."""
        azimuths, imposed, count = [np.empty(0)], [np.empty(0, np.intp)], 0
        for lo, hi in self._spans(array):
            steps = math.ceil(_IMPOSED_PER_LOBE * ((hi - lo) / array._resolution + 1))
            # A deep mask's ripples crowd towards its edges, so the directions do too.
            angle = np.linspace(0, np.pi, steps * _CHECKED_PER_IMPOSED + 1 if hi > lo else 1)
            azimuths.append(lo + (hi - lo) * np.sin(angle / 2) ** 2)
            imposed.append(np.arange(count, count + angle.size, _CHECKED_PER_IMPOSED))
            count += angle.size
        return np.concatenate(azimuths), np.concatenate(imposed)


class Sector(Continuum):
    """Every azimuth from `lo`, turning the positive way, to `hi`.

    Give it to `Weights.response` to bound the pattern between grid points too. The bound then
    holds to 0.1 dB throughout the sector.

    Parameters
    ----------
    lo, hi : float
        The edges, in degrees. ``Sector(350, 10)`` crosses 0°, and ``Sector(170, -170)`` 180°.

    Examples
    --------
    >>> print(abs(bd.Weights().response(bd.Sector(30, 50))) <= 0.01)
    |wᴴa(θ)| ≤ 0.01 for θ ∈ [30°, 50°]
    """

    def _spans(self, array: SensorArray) -> list[Span]:
        return [(self.lo, self.lo + self._width)]

    def _edges(self) -> Span:
        return self.lo, self.hi

    def __str__(self) -> str:
        return f"θ ∈ {self._interval()}"


class Outside(Continuum):
    """Every azimuth but those of a main lobe, which turns the positive way from `lo` to `hi`.

    On an array that cannot tell front from back, the lobe's mirror image is left out too.

    Parameters
    ----------
    lo, hi : float
        The main lobe's edges, in degrees.

    Examples
    --------
    >>> print(abs(bd.Weights().response(bd.Outside(-12, 12))) <= 0.1)
    |wᴴa(θ)| ≤ 0.1 for θ ∉ [-12°, 12°]
    """

    def _spans(self, array: SensorArray) -> list[Span]:
        first, last = array._lobe_span
        if last - first >= 360:  # Cut the circle within the main lobe, to keep the spans whole.
            first = wrap_degrees(self.lo)
            last = first + 360
        axis = array._mirror_axis
        starts = [self.lo] if axis is None else [self.lo, 2 * axis - self.lo - self._width]
        circles = (-360, 0, 360, 720)
        spans = []
        for start in sorted(wrap_degrees(start) + circle for start in starts for circle in circles):
            if min(start, last) > first + _NARROWEST_GAP:
                spans.append((first, min(start, last)))
            first = max(first, start + self._width)
        return spans

    def _edges(self) -> Span:
        return self.hi, self.lo

    def __str__(self) -> str:
        return f"θ ∉ {self._interval()}"
