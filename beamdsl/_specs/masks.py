"""Inequalities on the beam pattern, relative to the look direction's gain."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from beamdsl._checks import real_array, real_number
from beamdsl._errors import InfeasibleError, InputError
from beamdsl._program.program import Mark
from beamdsl._specs.base import Constraint
from beamdsl._specs.draft import Draft
from beamdsl._specs.sectors import Continuum, Outside, Sector
from beamdsl._value import number_text


class _RelativeToLook(Constraint, ABC):
    def _lower(self, draft: Draft) -> None:
        draft.after_looks(self._lower_with_look)

    def _lower_with_look(self, draft: Draft) -> None:
        if not draft.looks:
            raise InputError(
                f"{self!r} is relative to the gain in the look direction, and there is none. "
                "Add LookDirection(azimuth) to the constraints."
            )
        azimuth, elevation, gain = draft.looks[0]
        self._bound(draft, azimuth, elevation, abs(gain) ** 2)

    @abstractmethod
    def _bound(self, draft: Draft, azimuth: float, elevation: float, look_power: float) -> None: ...


class _Mask(_RelativeToLook):
    below_db: float
    elevation: float | None

    def _check_level(self) -> None:
        level = real_number("below_db", self.below_db, at_least=-200)
        if level > 0:
            raise InputError(
                f"below_db is a level relative to the look direction, so {level:g} would be above "
                f"it. Use {-level:g}."
            )
        self._set(below_db=level)
        if self.elevation is not None:
            self._set(elevation=real_number("elevation", self.elevation))

    @abstractmethod
    def _where(self) -> Continuum: ...

    def _bound(self, draft: Draft, azimuth: float, elevation: float, look_power: float) -> None:
        array, where = draft.needed_array(), self._where()
        draft.marks.append(Mark(*where._edges(), self.below_db))
        cut = elevation if self.elevation is None else self.elevation
        spans = where._spans(array)
        for lo, hi in spans:
            if cut == elevation and self.below_db < 0 and (azimuth - lo) % 360 <= hi - lo:
                raise InfeasibleError(
                    f"No weights can meet {draft.spec!r} and LookDirection({azimuth:g}): the mask "
                    f"covers {lo:g}° to {hi:g}°, which holds the look direction. "
                    "A sector turns the positive way from its first angle to its second."
                )
        if spans or (azimuth - where.lo) % 360 > where._width:  # Else the main lobe is everything.
            azimuths, imposed = draft.grid(where)
            limits = np.full(azimuths.size, look_power * 10 ** (self.below_db / 10))
            draft.bound(array.steering(azimuths, cut), limits, imposed=imposed)

    def __str__(self) -> str:
        return f"|wᴴa(θ)|² / |look gain|² ≤ {number_text(self.below_db)} dB for {self._where()}"


@dataclass(frozen=True, eq=False, repr=False)
class SectorNull(_Mask):
    """A ceiling on the pattern throughout a `Sector`. It needs a look direction.

    Parameters
    ----------
    lo, hi : float
        The edges in degrees. The sector turns the positive way from `lo` to `hi`.
    below_db : float
        The ceiling, in dB relative to the look direction's gain, from −200 to 0.
    elevation : float, optional
        In degrees. The default is the look direction's.

    Examples
    --------
    >>> shortest = bd.minimize(bd.TraceNorm()).subject_to(bd.LookDirection(0))
    >>> beam = shortest.subject_to(bd.SectorNull(30, 40, -50)).solve(array=bd.ULA(8))
    >>> print(beam.pattern(np.arange(30, 41)).max().round())
    -50.0
    """

    lo: float
    hi: float
    below_db: float = -50.0
    _: KW_ONLY
    elevation: float | None = None

    def __post_init__(self) -> None:
        self._set(lo=real_number("lo", self.lo), hi=real_number("hi", self.hi))
        self._check_level()

    def _where(self) -> Continuum:
        return Sector(self.lo, self.hi)


@dataclass(frozen=True, eq=False, repr=False)
class Sidelobes(_Mask):
    """A ceiling on the pattern `Outside` the main lobe. It needs a look direction.

    An array that cannot tell front from back keeps the main lobe's mirror image too.

    Parameters
    ----------
    outside : (float, float)
        The main lobe's two edges, in degrees.
    below_db : float
        The ceiling, in dB relative to the look direction's gain, from −200 to 0.
    elevation : float, optional
        In degrees. The default is the look direction's.

    Examples
    --------
    >>> shortest = bd.minimize(bd.TraceNorm()).subject_to(bd.LookDirection(0))
    >>> beam = shortest.subject_to(bd.Sidelobes((-20, 20), -25)).solve(array=bd.ULA(8))
    >>> print(beam.pattern(np.arange(20, 91)).max().round())
    -25.0
    """

    outside: Any
    below_db: float = -20.0
    _: KW_ONLY
    elevation: float | None = None

    def __post_init__(self) -> None:
        edges = real_array("outside", self.outside)
        if edges.shape != (2,):
            raise InputError("outside must be the main lobe's two edges in degrees: (lo, hi).")
        self._set(outside=tuple(edges.tolist()))
        self._check_level()

    def _where(self) -> Continuum:
        return Outside(*self.outside)


@dataclass(frozen=True, eq=False, repr=False)
class WhiteNoiseGain(_RelativeToLook):
    """A floor under the look direction's power gain over ‖w‖². It needs a look direction.

    A higher floor tolerates more calibration error, as diagonal loading does.

    Parameters
    ----------
    at_least_db : float
        In dB. P isotropic sensors can reach 10·log₁₀ P.

    Examples
    --------
    >>> print(bd.WhiteNoiseGain(6))
    |look gain|² / tr(W) ≥ 6 dB
    """

    at_least_db: float

    def __post_init__(self) -> None:
        level = real_number("at_least_db", self.at_least_db, at_least=-200, at_most=200)
        self._set(at_least_db=level)

    def _bound(self, draft: Draft, azimuth: float, elevation: float, look_power: float) -> None:
        limit = np.array([look_power / 10 ** (self.at_least_db / 10)])
        draft.bound(np.eye(draft.sensors, dtype=complex), limit)

    def __str__(self) -> str:
        return f"|look gain|² / tr(W) ≥ {number_text(self.at_least_db)} dB"
