"""A program in the making, which each spec adds itself to."""

from collections.abc import Callable

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._program.covariance import covariance_root
from beamdsl._program.equalities import Equality, allowed_basis
from beamdsl._program.program import Bounds, Extension, Misfit, Program

# Squares of the columns, and fourth powers of the gains, must stay within double precision.
_SIZE_RANGE = 1e-60, 1e60


class Draft:
    def __init__(self, samples: Complex, array: SensorArray | None) -> None:
        self._samples = samples
        self.array = array
        self.sensors = len(samples)
        self.depends_on_samples = False
        self.spec: object = None  # The one being lowered, as the user wrote it, for messages.
        self.misfit = Misfit()
        self.power_weight = 0.0
        self.penalties: list[Complex] = []
        self.equalities: list[Equality] = []
        self.bounds: list[Bounds] = []
        self.extensions: list[Extension] = []
        self.looks: list[tuple[float, float, complex]] = []  # Azimuth, elevation, gain.
        self._waiting: list[tuple[object, Callable[[Draft], None]]] = []

    @property
    def samples(self) -> Complex:
        self.depends_on_samples = True
        view = self._samples.view()
        view.flags.writeable = False
        return view

    def needed_array(self) -> SensorArray:
        if self.array is None:
            raise InputError(
                f"{self.spec!r} names a direction, so it needs the array. "
                f"Pass one, as in solve(x, ULA({self.sensors}))."
            )
        return self.array

    def check_sizes(self, values: Complex) -> None:
        """Of each column, by its largest entry."""
        for size in np.abs(values).max(axis=0).tolist():
            if size and not _SIZE_RANGE[0] <= size <= _SIZE_RANGE[1]:
                raise InputError(
                    f"{self.spec!r} has values of size {size:.0e}, too extreme to compute with. "
                    "Scale them to between 1e-60 and 1e60."
                )

    def fitting(self, columns: Complex) -> Complex:
        """The user's `columns`, once they are known to suit the sensors."""
        if len(columns) != self.sensors:
            fix = " Transpose it." if columns.shape[1] == self.sensors else ""
            raise InputError(
                f"The matrix of {self.spec!r} has {len(columns)} rows, but needs one for each of "
                f"the {self.sensors} sensors.{fix}"
            )
        self.check_sizes(columns)
        return columns

    def require(self, columns: Complex, values: Complex | None = None) -> None:
        """columnsᴴ·w = values, or 0."""
        if columns.shape[1]:
            if values is None:
                values = np.zeros(columns.shape[1], complex)
            else:
                self.check_sizes(values[None])
            self.equalities.append(Equality(self.spec, columns, values))

    def after_looks(self, lower: Callable[["Draft"], None]) -> None:
        """Put off a spec's lowering until every look direction is known."""
        self._waiting.append((self.spec, lower))

    def finish(self) -> Program:
        for self.spec, lower in self._waiting:  # noqa: B020
            lower(self)
        self._place_output_power()
        penalty = np.concatenate([np.empty((self.sensors, 0), complex), *self.penalties], axis=1)
        return Program(
            self._samples,
            self.misfit,
            np.ascontiguousarray(penalty),
            *allowed_basis(self.equalities),
            tuple(self.bounds),
            tuple(self.extensions),
            self.power_weight,
            self.looks[0][:2] if self.looks else None,
        )

    def _place_output_power(self) -> None:
        """Beside a modulus, a weight on mean(z) only lowers the target. Else it is a penalty."""
        spread, level, target, constant = self.misfit
        if self.power_weight < 2 * level * target:
            lowered = target - self.power_weight / (2 * level)
            constant += self.power_weight * (target + lowered) / 2
            self.misfit = Misfit(spread, level, lowered, constant)
        elif self.power_weight:
            self.penalties.append(np.sqrt(self.power_weight) * covariance_root(self.samples))
            self.power_weight = 0.0
