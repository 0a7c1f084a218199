"""Arrays whose response follows from where their sensors are."""

import contextlib
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from beamdsl._arrays.base import SensorArray
from beamdsl._checks import (
    MAX_SENSORS,
    Complex,
    Real,
    complex_array,
    real_array,
    real_number,
    whole_number,
)
from beamdsl._errors import InputError

_SPEED_OF_LIGHT = 299_792_458.0
_IN_LINE = 1e-4  # Wavelengths. It allows for positions that were typed in rounded.


def _sensor_count(count: Any) -> int:
    return whole_number("The number of sensors", count, at_most=MAX_SENSORS)


def _points(x: Any, y: Any = 0.0, z: Any = 0.0) -> Real:
    points = np.stack(np.broadcast_arrays(x, y, z), axis=1)
    points.flags.writeable = False
    return points


class _GeometricArray(SensorArray):
    @property
    @abstractmethod
    def coordinates(self) -> Real:
        """Each sensor's (x, y, z) in wavelengths, shape (P, 3)."""

    def _responses(self, azimuths: Real, elevations: Real) -> Complex:
        azimuths, elevations = np.radians(azimuths), np.radians(elevations)
        level = np.cos(elevations)
        towards = np.array([level * np.sin(azimuths), level * np.cos(azimuths), np.sin(elevations)])
        return np.exp(2j * np.pi * (self.coordinates @ towards))

    @cached_property
    def _line_azimuth(self) -> float | None:
        """Within (0, 180], if the sensors stand in line when seen from above."""
        offsets = self.coordinates[:, :2] - self.coordinates[0, :2]
        x, y = offsets[np.abs(offsets).sum(axis=1).argmax()]
        length = math.hypot(x, y)
        if length < _IN_LINE:
            return 90.0
        if np.abs(offsets @ [y, -x]).max() > _IN_LINE * length:
            return None
        return round(math.degrees(math.atan2(x, y)), 9) % 180 or 180.0

    @property
    def _mirror_axis(self) -> float | None:
        return self._line_azimuth

    @property
    def _field_of_view(self) -> tuple[float, float]:
        axis = self._mirror_axis
        return (-180.0, 180.0) if axis is None else (axis - 180, axis)

    @property
    def _elevation_span(self) -> tuple[float, float]:
        offsets = self.coordinates - self.coordinates[0]
        if np.ptp(self.coordinates[:, 2]) > _IN_LINE:
            return -90.0, 90.0
        return 0.0, 90.0 if np.linalg.matrix_rank(offsets, tol=_IN_LINE) > 1 else 0.0

    @property
    def _resolution(self) -> float:
        aperture = np.linalg.norm(np.ptp(self.coordinates, axis=0))
        return float(np.degrees(1 / (aperture + 1)))


@dataclass(frozen=True, eq=False, repr=False)
class ULA(_GeometricArray):
    """A uniform line along x: a_p = exp(+j2π·p·spacing·sin θ), with `spacing` in wavelengths."""

    sensors: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        self._set(
            sensors=_sensor_count(self.sensors),
            spacing=real_number("spacing", self.spacing, above=0),
        )

    @cached_property
    def coordinates(self) -> Real:
        return _points(self.spacing * np.arange(self.sensors))


@dataclass(frozen=True, eq=False, repr=False)
class UCA(_GeometricArray):
    """A level circle, `radius` in wavelengths, with sensor p at azimuth 360°·p/P."""

    sensors: int
    radius: float

    def __post_init__(self) -> None:
        self._set(
            sensors=_sensor_count(self.sensors), radius=real_number("radius", self.radius, above=0)
        )

    @cached_property
    def coordinates(self) -> Real:
        angles = 2 * np.pi * np.arange(self.sensors) / self.sensors
        return _points(self.radius * np.sin(angles), self.radius * np.cos(angles))


@dataclass(frozen=True, eq=False, repr=False)
class URA(_GeometricArray):
    """An upright panel facing broadside. Each row is a `ULA`, and sensors count row by row."""

    rows: int
    columns: int
    spacing: float = 0.5

    def __post_init__(self) -> None:
        rows, columns = whole_number("rows", self.rows), whole_number("columns", self.columns)
        self._set(
            rows=rows,
            columns=columns,
            spacing=real_number("spacing", self.spacing, above=0),
        )
        _sensor_count(rows * columns)

    @property
    def sensors(self) -> int:  # type: ignore[override]
        return self.rows * self.columns

    @cached_property
    def coordinates(self) -> Real:
        row, column = np.divmod(np.arange(self.sensors), self.columns)
        return _points(self.spacing * column, z=self.spacing * row)


@dataclass(frozen=True, eq=False, repr=False)
class Array(_GeometricArray):
    """Sensors anywhere.

    `positions` has shape (P,) for a line along x, (P, 2) for (x, y) or (P, 3) for (x, y, z), in
    wavelengths, or in metres once `frequency` (Hz) is given. `element(azimuth, elevation)`, or
    `element(azimuth)`, gives the complex amplitude gain towards one direction in degrees: one
    number for all the sensors, or one for each.
    """

    positions: Any
    frequency: float | None = None
    element: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        positions = real_array("positions", self.positions)
        if positions.ndim not in (1, 2) or positions.shape[1:] not in ((), (1,), (2,), (3,)):
            raise InputError(
                f"positions has shape {positions.shape}, but needs one row for each sensor: "
                "(P,), (P, 2) or (P, 3). If the sensors are in columns, transpose it."
            )
        _sensor_count(len(positions))
        self._set(positions=positions)
        if self.frequency is not None:
            self._set(frequency=real_number("frequency", self.frequency, above=0))
        if self.element is not None:
            _angles_taken(self.element)

    @property
    def sensors(self) -> int:  # type: ignore[override]
        return len(self.positions)

    @cached_property
    def coordinates(self) -> Real:
        per_unit = 1.0 if self.frequency is None else self.frequency / _SPEED_OF_LIGHT
        return _points(*(per_unit * self.positions.reshape(self.sensors, -1).T))

    def _responses(self, azimuths: Real, elevations: Real) -> Complex:
        responses = super()._responses(azimuths, elevations)
        if self.element is None:
            return responses
        angles = _angles_taken(self.element)
        for index, direction in enumerate(zip(azimuths, elevations, strict=True)):
            gain = complex_array("The gain from element", self.element(*direction[:angles]))
            if gain.size not in (1, self.sensors):
                raise InputError(
                    f"element gave {gain.size} gains for one direction. "
                    f"It must give one, or one for each of the {self.sensors} sensors."
                )
            responses[:, index] *= gain.ravel()
        return responses

    @cached_property
    def _both_sides(self) -> tuple[Complex, Complex] | None:
        """With element patterns on a line: responses on its usual side, and at their mirrors."""
        axis = self._line_azimuth
        if self.element is None or axis is None:
            return None
        turns = np.arange(2.5, 180, 5)
        return self.steering(axis - turns), self.steering(axis + turns)

    @property
    def _mirror_axis(self) -> float | None:
        if self._both_sides is not None:
            front, back = self._both_sides
            lengths = np.linalg.norm(front, axis=0) * np.linalg.norm(back, axis=0)
            if (np.abs((front.conj() * back).sum(axis=0)) < 0.999 * lengths).any():
                return None  # Unlike elements tell the sides apart.
        return self._line_azimuth

    @property
    def _field_of_view(self) -> tuple[float, float]:
        lo, hi = super()._field_of_view
        if self._both_sides is not None and hi - lo < 360:
            front, back = map(np.linalg.norm, self._both_sides)
            if back > 1.001 * front:
                return lo + 180, hi + 180
        return lo, hi

    @property
    def _lobe_span(self) -> tuple[float, float]:
        # Elements can make a lobe stronger than its mirror image.
        return self._field_of_view if self.element is None else (-180.0, 180.0)


def _angles_taken(element: Any) -> int:
    """2 if `element` takes an elevation after the azimuth, or else 1."""
    if isinstance(element, np.ufunc):
        return element.nin
    try:
        signature = inspect.signature(element)
    except (TypeError, ValueError):
        if callable(element):
            return 1
    else:
        for count in (2, 1):
            with contextlib.suppress(TypeError):
                last = signature.parameters[list(signature.bind(*[0.0] * count).arguments)[-1]]
                # An optional parameter by another name, such as a spline's nu=0, is no angle.
                if count == 1 or last.default is last.empty or last.name.lower().startswith("el"):
                    return count
    raise InputError("element must be a function of azimuth, or of (azimuth, elevation).")
