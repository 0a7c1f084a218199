"""The references that are not blind: least output power under constraints."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex, real_number
from beamdsl._errors import InputError, warn
from beamdsl._methods.baselines.base import SILENT, Baseline, are_dead, live_spectrum, sensor_powers
from beamdsl._model.beam import Beam, dispersion_of
from beamdsl._model.lowering import lower_specs
from beamdsl._model.model import Model
from beamdsl._program.program import Program
from beamdsl._specs.base import Constraint, ConstraintSet, flatten
from beamdsl._specs.equalities import LookDirection, Orthogonal
from beamdsl._specs.objectives import OutputPower, TraceNorm


@dataclass(frozen=True, eq=False, repr=False)
class _DeadSensors(Constraint):
    """No weight on sensors that hear nothing: a gain met through them would cost no power."""

    indices: tuple[int, ...]

    def expand(self, x: Complex, array: SensorArray | None) -> Constraint:
        return Orthogonal(np.eye(len(x))[:, self.indices])

    def __repr__(self) -> str:
        return f"zero weight on the dead sensor(s) {', '.join(map(str, self.indices))}"


def _least_power(basis: Complex, root: Complex) -> Complex:
    """The shortest w = basis·[z, 1] of least ‖rootᴴw‖."""
    free, anchor = basis[:, :-1], basis[:, -1]
    left, spread, right = np.linalg.svd(free.conj().T @ root, full_matrices=False)
    seen = spread > math.sqrt(SILENT) * np.linalg.norm(root)
    return anchor - free @ (left[:, seen] @ (right[seen] @ (anchor @ root.conj()) / spread[seen]))


def _hears_its_gains(program: Program, weights: Complex, span: Complex) -> bool:
    """Whether the gains survive when the weights lose their part that no sample reaches."""
    gains = [each.columns[:, each.values != 0] for each in program.equalities]
    gains += [bounds.columns for bounds in program.bounds if bounds.exact]
    columns = np.hstack([np.empty((len(weights), 0)), *gains])
    heard = weights.conj() @ span @ span.conj().T
    return bool(np.linalg.norm(heard @ columns) >= 0.5 * np.linalg.norm(weights.conj() @ columns))


class _MinimumVariance(Baseline):
    loading: float

    def _check_loading(self) -> None:
        self._set(loading=real_number("loading (a power, not dB)", self.loading, at_least=0))

    def _constrained(
        self, constraints: tuple[Constraint, ...], samples: Complex, array: SensorArray | None
    ) -> Beam:
        levels = sensor_powers(samples)
        if dead := tuple(np.flatnonzero(are_dead(levels)).tolist()):
            constraints = (*constraints, _DeadSensors(dead))
        program, _ = lower_specs(None, constraints, samples, array)
        if not (program.anchored or program.extensions or any(b.exact for b in program.bounds)):
            raise InputError(
                f"{self!r} fixes no gain, so the least output power is at w = 0. "
                "Add LookDirection(azimuth) to its constraints."
            )
        powers, vectors = live_spectrum(samples)
        singular = powers.size < len(samples) - len(dead)

        def loaded(loading: float) -> Beam:
            if program.basis is None or program.bounds or program.extensions:
                # A trace of loading keeps directions that the samples leave out within reach.
                loading = max(loading, 1e-9 * powers.sum() * singular)
                model = Model(OutputPower() + loading * TraceNorm(), constraints)
                return model.solve(samples, array)
            root = vectors * np.sqrt(powers)
            if loading:
                root = np.hstack([root, math.sqrt(loading) * np.eye(len(root))])
            weights = _least_power(program.basis, root)
            dispersion = dispersion_of(weights.conj() @ samples)
            return Beam(weights=weights, dispersion=dispersion, array=array, marks=program.marks)

        beam = loaded(self.loading)
        if self.loading or not singular or _hears_its_gains(program, beam.weights, vectors):
            return beam
        warn(
            f"The samples span only {powers.size} of {len(samples)} dimensions, so {self!r} would "
            f"cancel the wanted signal. It used loading={levels.mean():.3g}, their mean power, "
            "instead. Choose a loading yourself, or use more samples and distinct channels."
        )
        return loaded(float(levels.mean()))


@dataclass(frozen=True, eq=False, repr=False)
class LCMV(_MinimumVariance):
    """The least mean(|y|²) + loading·‖w‖² under `constraints`: one, a set or a list of them.

    `loading` is a power in the samples' units, which is added to the covariance's diagonal.
    Linear equalities have a closed form. With any other constraint it is solved as a model.
    """

    constraints: Any
    _: KW_ONLY
    loading: float = 0.0

    def __post_init__(self) -> None:
        members = flatten([self.constraints], "LCMV")
        if not members:
            raise InputError("LCMV needs at least one constraint, such as LookDirection(20).")
        self._set(constraints=ConstraintSet(members))
        self._check_loading()

    def _beam(self, samples: Complex, array: SensorArray | None) -> Beam:
        return self._constrained(self.constraints.members, samples, array)


@dataclass(frozen=True, eq=False, repr=False)
class MVDR(_MinimumVariance):
    """Capon's beamformer: the least mean(|y|²) + loading·‖w‖² with a gain of 1 at `azimuth`.

    `loading` is a power in the samples' units, which is added to the covariance's diagonal.
    """

    azimuth: float
    _: KW_ONLY
    elevation: float = 0.0
    loading: float = 0.0

    def __post_init__(self) -> None:
        look = LookDirection(self.azimuth, elevation=self.elevation)
        self._set(azimuth=look.azimuth, elevation=look.elevation)
        self._check_loading()

    def _beam(self, samples: Complex, array: SensorArray | None) -> Beam:
        if array is None:
            raise InputError(
                f"{self!r} names a direction, so it needs the array. "
                f"Pass one, as in solve(x, ULA({len(samples)}))."
            )
        look = LookDirection(self.azimuth, elevation=self.elevation)
        return self._constrained((look,), samples, array)
