"""An array, its sources and its noise: eq. 1 of the paper, scored by eq. 18."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from beamdsl._arrays import SensorArray, check_array
from beamdsl._checks import Complex, Real, complex_array, real_array, real_number, whole_number
from beamdsl._errors import InputError
from beamdsl._scenes.sources import Source, white_gaussian
from beamdsl._value import Value

# The jump of NumPy's PCG64.jumped, which is too slow to call for every source of every trial.
_STREAM_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835
_MAX_VALUES = 2**32


def _generator(seed: Any) -> Generator:
    if isinstance(seed, Generator):
        seed = seed.integers(2**63, size=2)
    try:
        return Generator(np.random.PCG64(seed))
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 up, or a NumPy Generator, not {seed!r}."
        ) from None


def _streams(seed: Any) -> Iterator[Generator]:
    """Independent streams, each valid until the next is taken."""
    rng = _generator(seed)
    bits: Any = rng.bit_generator
    start = bits.state
    for index in itertools.count():
        bits.state = start
        bits.advance(index * _STREAM_JUMP % 2**128)
        yield rng


@dataclass(frozen=True, eq=False, repr=False)
class Scene(Value):
    """What an array hears: a `desired` source, `interferers` and white noise.

    `noise_power` is one number, or one for each sensor. `channel_gains` are complex gain errors,
    one for each sensor, that act on the sources and that `array` knows nothing of.
    """

    array: SensorArray
    desired: Source
    interferers: Sequence[Source] = ()
    noise_power: Any = 0.1
    _: KW_ONLY
    channel_gains: Any = None

    def __post_init__(self) -> None:
        check_array(self.array)
        others = self.interferers
        self._set(interferers=tuple(others) if np.iterable(others) else (others,))
        for source in self.sources:
            if not isinstance(source, Source):
                raise InputError(
                    f"{source!r} is not a source. Give one desired source such as QPSK(20), and "
                    "a list of interferers such as [Gaussian(-45)]."
                )
        for first, second in itertools.combinations(self.sources, 2):
            if first._coherent_with(second):
                raise InputError(
                    f"{first!r} and {second!r} send the same signal, so they are one source. "
                    "Give the second path as echoes=[Echo(azimuth, gain)]."
                )
        noise = real_array("noise_power", self.noise_power)
        real_number("noise_power (a ratio, not dB)", noise.min(initial=0), at_least=0)
        noise_power = self._per_sensor("noise_power", noise) if noise.ndim else float(noise)
        self._set(noise_power=noise_power)
        if self.channel_gains is not None:
            gains = complex_array("channel_gains", self.channel_gains)
            self._set(channel_gains=self._per_sensor("channel_gains", gains))

    def _per_sensor(self, name: str, values: Any) -> Any:
        if values.shape != (self.array.sensors,):
            raise InputError(
                f"{name} has shape {values.shape}, but needs one value for each of the "
                f"{self.array.sensors} sensors."
            )
        return values

    @property
    def sources(self) -> tuple[Source, ...]:
        """The desired source, then the interferers."""
        return (self.desired, *self.interferers)

    @cached_property
    def signatures(self) -> Complex:
        """How each source reaches the sensors, echoes and gain errors included; shape (P, Q)."""
        signatures = self.array.steering(
            [source.azimuth for source in self.sources],
            [source.elevation for source in self.sources],
        )
        for index, source in enumerate(self.sources):
            for echo in source.echoes:
                signatures[:, index] += echo.gain * self.array.steering(
                    echo.azimuth, echo.elevation
                )
        if self.channel_gains is not None:
            signatures *= self.channel_gains[:, None]
        signatures.flags.writeable = False
        return signatures

    @cached_property
    def _amplitudes(self) -> Real:
        return np.sqrt([source.power for source in self.sources])

    @cached_property
    def _noise_amplitudes(self) -> Real:
        return np.sqrt(self.noise_power) * np.ones(self.array.sensors)

    def with_channel_errors(self, gain_db: float, phase_deg: float, seed: Any = None) -> "Scene":
        """This scene with Gaussian gain and phase errors of the given standard deviations."""
        gain_db = real_number("gain_db", gain_db, at_least=0)
        phase_deg = real_number("phase_deg", phase_deg, at_least=0)
        gain, phase = _generator(seed).standard_normal((2, self.array.sensors))
        errors = 10 ** (gain_db * gain / 20) * np.exp(1j * np.radians(phase_deg * phase))
        return dataclasses.replace(self, channel_gains=errors)

    def signals(self, samples: int, seed: Any = None) -> Complex:
        """What each source sends in `simulate(samples, seed)`; shape (Q, N)."""
        return self._signals(self._sample_count(samples), itertools.islice(_streams(seed), 1, None))

    def simulate(self, samples: int, seed: Any = None) -> Complex:
        """Samples of shape (P, N). With the same seed, a shorter record starts a longer one."""
        samples = self._sample_count(samples)
        streams = _streams(seed)
        noise = white_gaussian(next(streams), samples, self.array.sensors).T
        x = np.multiply(noise, self._noise_amplitudes[:, None], order="C")
        del noise
        # One source at a time: a matrix product would round differently for each length.
        for signature, signal in zip(
            self.signatures.T, self._signals(samples, streams), strict=True
        ):
            x += signature[:, None] * signal
        return x

    def _sample_count(self, samples: int) -> int:
        return whole_number("samples", samples, at_most=_MAX_VALUES // self.array.sensors)

    def _signals(self, samples: int, streams: Iterator[Generator]) -> Complex:
        waveforms = [source._waveform(next(streams), samples) for source in self.sources]
        return self._amplitudes[:, None] * waveforms

    def _source_index(self, source: int) -> int:
        return whole_number("source", source, at_least=0, at_most=len(self.interferers))

    def sinr_db(self, weights: ArrayLike, source: int = 0) -> float:
        """The SINR of y = wᴴx (eq. 18), for the desired source or for another of `sources`."""
        w = self._per_sensor("weights", complex_array("weights", weights))
        source = self._source_index(source)
        largest = np.abs(w).max()
        if largest == 0:
            raise InputError("The weights are all zeros, so there is no output to have an SINR.")
        w = w / largest
        powers = (self._amplitudes * np.abs(w.conj() @ self.signatures)) ** 2
        wanted, powers[source] = float(powers[source]), 0
        noise = w * self._noise_amplitudes
        unwanted = float(powers.sum() + np.vdot(noise, noise).real)
        if wanted == 0:
            return -math.inf
        return 10 * math.log10(wanted / unwanted) if unwanted else math.inf

    def _optimum(self, source: int) -> tuple[Complex, float]:
        """The best weights and their SINR, from a square root of the unwanted covariance."""
        others = np.delete(self.signatures * self._amplitudes, source, axis=1)
        basis, spread, _ = np.linalg.svd(
            np.hstack([others, np.diag(self._noise_amplitudes)]), full_matrices=False
        )
        wanted = basis.conj().T @ self.signatures[:, source]
        silent = spread <= 1e-13 * spread[0]
        power = self.sources[source].power
        if np.linalg.norm(wanted[silent]) > 1e-9 * np.linalg.norm(wanted):
            return basis[:, silent] @ wanted[silent], math.inf if power else 0.0
        solved = wanted[~silent] / spread[~silent] ** 2
        return basis[:, ~silent] @ solved, power * np.vdot(wanted[~silent], solved).real

    def optimal_weights(self, source: int = 0) -> Complex:
        """The weights of highest SINR, for the desired source or for another of `sources`."""
        return self._optimum(self._source_index(source))[0]

    @cached_property
    def optimal_sinr_db(self) -> float:
        """The highest SINR that any weights reach; infinite with no noise."""
        sinr = self._optimum(0)[1]
        return 10 * math.log10(sinr) if sinr else -math.inf

    def __repr__(self) -> str:
        text = super().__repr__()
        if "noise_power=" in text:
            return text
        return f"{text[:-1]}, noise_power={self.noise_power:g})"  # Too telling to leave unsaid.
