"""A program in the making, which each spec adds itself to."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import MAX_SENSORS, Complex, Real
from beamdsl._errors import InputError, NeedsArray
from beamdsl._program.covariance import covariance_root
from beamdsl._program.equalities import Equality, allowed_basis
from beamdsl._program.functions import Function
from beamdsl._program.lifting import absorbed
from beamdsl._program.program import Bounds, Extension, Mark, Misfit, Program
from beamdsl._samples import NoSamples, stacked
from beamdsl._specs.sectors import Continuum

# Squares of the columns, and fourth powers of the gains, must stay within double precision.
_SIZE_RANGE = 1e-60, 1e60


class Draft:
    """Specs speak of sensors. With taps, the draft repeats what they say for each tap."""

    def __init__(
        self, data: Complex | NoSamples, array: SensorArray | None, taps: int | None
    ) -> None:
        self.sensors = data.sensors if isinstance(data, NoSamples) else len(data)
        if taps and self.sensors * taps > MAX_SENSORS:
            raise InputError(
                f"{self.sensors} sensors × {taps} taps are {self.sensors * taps:,} weights, and "
                f"the most is {MAX_SENSORS:,}. Use fewer taps."
            )
        self._data = data
        if isinstance(data, NoSamples):
            self._stacked = data.stand_in(taps)
        else:
            self._stacked = stacked(data, taps) if taps else data
        self.array = array
        self.taps = taps
        self.has_samples = not isinstance(data, NoSamples)
        self.depends_on_samples = False
        self.spec: Any = None  # The one being lowered, as the user wrote it, for messages.
        self.misfit = Misfit()
        self.power_weight = 0.0
        self.penalties: list[Complex] = []
        self.equalities: list[Equality] = []
        self.bounds: list[Bounds] = []
        self.terms: list[Function] = []
        self.conditions: list[Function] = []
        self.sample_weights: Real | None = None
        self._masks: list[tuple[Continuum, float]] = []
        self.extensions: list[Extension] = []
        self.looks: list[tuple[float, float, complex]] = []  # Azimuth, elevation, gain.
        self.marks: list[Mark] = []
        self._waiting: list[tuple[object, Callable[[Draft], None]]] = []

    def needs_samples(self) -> None:
        if not self.has_samples:
            raise InputError(
                f"{self.spec!r} needs the samples themselves. Pass them, as in solve(x, array)."
            )

    def needs_covariance(self) -> None:
        if isinstance(self._data, NoSamples) and self._data.covariance_samples is None:
            raise InputError(
                f"{self.spec!r} needs data. Pass the samples, as in solve(x, array), or their "
                "covariance, as in solve(covariance=R, array=array)."
            )

    def samples(self, *, with_taps: bool = False) -> Complex:
        """A read-only view. If only a covariance was given, these are samples that have it."""
        self.depends_on_samples = True
        data = self._data
        view = (self._stacked if with_taps or isinstance(data, NoSamples) else data).view()
        view.flags.writeable = False
        return view

    def needed_array(self) -> SensorArray:
        if self.array is None:
            raise NeedsArray(self.spec, self.sensors)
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

    def on_each_tap(self, columns: Complex) -> Complex:
        """Each column, as a run of one for each tap."""
        return np.kron(columns, np.eye(self.taps)).astype(complex) if self.taps else columns

    def pure_delay(self) -> Real:
        """The response over the taps that a gain of 1 stands for: a delay to the middle one."""
        taps = self.taps or 1
        return np.eye(taps)[(taps - 1) // 2]

    def require(self, columns: Complex, values: Complex | None = None) -> None:
        """columnsᴴ·w = values, or 0."""
        if columns.shape[1]:
            if values is None:
                values = np.zeros(columns.shape[1], complex)
            else:
                self.check_sizes(values[None])
            if self.taps:
                values = np.outer(values, self.pure_delay()).ravel()
            self.equalities.append(Equality(self.spec, self.on_each_tap(columns), values))

    def penalise(self, columns: Complex) -> None:
        """Add ‖columnsᴴ·w‖² to the objective."""
        self.penalties.append(self.on_each_tap(columns))

    def bound(self, columns: Complex, limits: Real, **options: Any) -> None:
        self.bounds.append(Bounds(repr(self.spec), self.on_each_tap(columns), limits, **options))

    def note_gain(self, azimuth: float, elevation: float, gain: complex) -> None:
        """Record a look direction, or a null, that an equality sets."""
        if gain:
            self.looks.append((azimuth, elevation, gain))
        self.marks.append(Mark(azimuth, azimuth, 0.0 if gain else -np.inf))

    def note_mask(self, where: Continuum, amplitude: float) -> None:
        """Record a level over a continuum, to be marked relative to the look direction's gain."""
        self._masks.append((where, amplitude))

    def grid(self, where: Continuum) -> tuple[Real, NDArray[np.intp]]:
        azimuths, imposed = where._grid(self.needed_array())
        if not azimuths.size:
            raise InputError(
                f"{self.spec!r} leaves no azimuth outside its main lobe, which turns the positive "
                "way from its first angle to its second. Swap them."
            )
        return azimuths, imposed

    def add_misfit(self, misfit: Misfit, sample_weights: Real | None) -> None:
        """`sample_weights` has one for each sample, if they are not all alike."""
        self.needs_samples()
        if sample_weights is not None:
            if sample_weights.size != (count := self.samples().shape[1]):
                raise InputError(
                    f"{self.spec!r} has {sample_weights.size:,} weights, but needs one for each of "
                    f"the {count:,} samples."
                )
            sample_weights = sample_weights[(self.taps or 1) - 1 :]
            if not (mean := float(sample_weights.mean())):
                raise InputError(f"{self.spec!r} gives no weight to any sample that has every tap.")
            misfit = misfit._replace(spread=mean * misfit.spread, level=mean * misfit.level)
            sample_weights = sample_weights / mean if np.ptp(sample_weights) else None
        new, old = (1.0 if each is None else each for each in (sample_weights, self.sample_weights))
        if self.misfit.spread and not np.allclose(new, old):
            raise InputError(
                "The ConstantModulus terms of one model must weight the samples alike."
            )
        self.misfit, self.sample_weights = self.misfit.plus(misfit), sample_weights

    def after_looks(self, lower: Callable[["Draft"], None]) -> None:
        """Put off a spec's lowering until every look direction is known."""
        self._waiting.append((self.spec, lower))

    def finish(self, objective: Any, constraints: Iterable[Any]) -> Program:
        """Lower the objective, if there is one, and the single constraints."""
        for weight, self.spec in objective._terms() if objective is not None else ():
            if weight:
                self.spec._lower(self, weight)
        for self.spec in constraints:
            self.spec._lower(self)
        for self.spec, lower in self._waiting:  # noqa: B020
            lower(self)
        self._place_output_power()
        nothing = np.empty((len(self._stacked), 0), complex)
        penalty = np.concatenate([nothing, *self.penalties], axis=1)
        for where, amplitude in self._masks if self.looks else ():
            level_db = 20 * math.log10(amplitude / abs(self.looks[0][2]))
            self.marks.append(Mark(*where._edges(), level_db))
        program = Program(
            self._stacked,
            self.misfit,
            np.ascontiguousarray(penalty),
            *allowed_basis(self.equalities),
            tuple(self.bounds),
            tuple(self.extensions),
            self.power_weight,
            self.looks[0][:2] if self.looks else None,
            tuple(self.equalities),
            tuple(self.marks),
            self.taps,
            self.has_samples,
            tuple(self.terms),
            tuple(self.conditions),
            self.sample_weights,
        )
        return absorbed(program) if self.terms or self.conditions else program

    def _place_output_power(self) -> None:
        """Beside a modulus, a weight on mean(z) only lowers the target. Else it is a penalty."""
        spread, level, target, constant = self.misfit
        if self.power_weight < 2 * level * target and self.sample_weights is None:
            lowered = target - self.power_weight / (2 * level)
            constant += self.power_weight * (target + lowered) / 2
            self.misfit = Misfit(spread, level, lowered, constant)
        elif self.power_weight:
            root = covariance_root(self.samples(with_taps=True))
            self.penalties.append(np.sqrt(self.power_weight) * root)
            self.power_weight = 0.0
