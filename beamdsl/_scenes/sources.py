"""Transmitters: where each one is, and the unit-power waveform that it sends.

Every waveform draws its random numbers in time order, so a short record starts a longer one.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from beamdsl._checks import Complex, complex_array, complex_number, real_number, whole_number
from beamdsl._errors import InputError
from beamdsl._scenes.pulses import shape_pulses, symbols_needed
from beamdsl._value import Value


def white_gaussian(rng: Generator, *shape: int) -> Complex:
    """Circular complex Gaussian values of unit power."""
    parts = rng.standard_normal((*shape, 2))
    parts *= math.sqrt(0.5)
    return parts.view(np.complex128)[..., 0]


@dataclass(frozen=True, eq=False, repr=False)
class Echo(Value):
    """One more path of a source: the same waveform from `azimuth`, times a complex `gain`."""

    azimuth: float
    gain: complex
    _: KW_ONLY
    elevation: float = 0.0

    def __post_init__(self) -> None:
        self._set(
            azimuth=real_number("azimuth", self.azimuth),
            gain=complex_number("gain", self.gain),
            elevation=real_number("elevation", self.elevation),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Source(Value, ABC):
    azimuth: float
    power: float = 1.0
    _: KW_ONLY
    elevation: float = 0.0
    echoes: tuple[Echo, ...] = ()

    def __post_init__(self) -> None:
        echoes = tuple(self.echoes) if np.iterable(self.echoes) else (self.echoes,)
        if not all(isinstance(echo, Echo) for echo in echoes):
            raise InputError("echoes must be a list of Echo(azimuth, gain).")
        self._set(
            azimuth=real_number("azimuth", self.azimuth),
            power=real_number("power (a ratio, not dB)", self.power, at_least=0),
            elevation=real_number("elevation", self.elevation),
            echoes=echoes,
        )

    @abstractmethod
    def _waveform(self, rng: Generator, samples: int) -> Complex: ...

    def _coherent_with(self, other: "Source") -> bool:
        return False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Keyed(Source):
    samples_per_symbol: int = 1
    rolloff: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(samples_per_symbol=whole_number("samples_per_symbol", self.samples_per_symbol))
        if self.rolloff is not None:
            self._set(rolloff=real_number("rolloff", self.rolloff, above=0, at_most=1))
            if self.samples_per_symbol < 2:
                raise InputError(
                    "Pulse shaping with rolloff needs samples_per_symbol of 2 or more."
                )

    @abstractmethod
    def _constellation(self) -> Complex: ...

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        points = self._constellation()
        draws = rng.random(symbols_needed(samples, self.samples_per_symbol, self.rolloff))
        symbols = points[(draws * points.size).astype(np.intp)]
        return shape_pulses(symbols, self.samples_per_symbol, self.rolloff)[:samples]


@dataclass(frozen=True, eq=False, repr=False)
class QPSK(_Keyed):
    """The symbols (±1 ± j)/√2, from `azimuth` (degrees), with `power` at each sensor.

    Each lasts `samples_per_symbol`: as a rectangle, or as a root-raised-cosine pulse if `rolloff`
    is given. Every source also takes `elevation` and `echoes`.
    """

    def _constellation(self) -> Complex:
        return math.sqrt(0.5) * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


@dataclass(frozen=True, eq=False, repr=False)
class PSK(_Keyed):
    """Phase-shift keying with `order` phases; otherwise as `QPSK`."""

    order: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=whole_number("order", self.order, at_least=2, at_most=65536))

    def _constellation(self) -> Complex:
        return np.exp(2j * np.pi * np.arange(self.order) / self.order)


@dataclass(frozen=True, eq=False, repr=False)
class QAM(_Keyed):
    """Square QAM with `order` points, which has no constant modulus; otherwise as `QPSK`."""

    order: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(order=whole_number("order", self.order, at_least=4, at_most=65536))
        if math.isqrt(self.order) ** 2 != self.order:
            raise InputError(f"order must be a square such as 16 or 64, not {self.order}.")

    def _constellation(self) -> Complex:
        side = math.isqrt(self.order)
        levels = np.arange(1 - side, side, 2) / math.sqrt(2 * (self.order - 1) / 3)
        return (levels[:, None] + 1j * levels).ravel()


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Source):
    """White circular Gaussian noise from one direction: the paper's interferer."""

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        return white_gaussian(rng, samples)


@dataclass(frozen=True, eq=False, repr=False)
class Tone(Source):
    """A carrier of random phase at `frequency` cycles a sample; `None` draws one each record."""

    frequency: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.frequency is not None:
            name = "frequency (cycles a sample)"
            self._set(frequency=real_number(name, self.frequency, at_least=-0.5, at_most=0.5))

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        phase, drawn = rng.random(2)
        frequency = drawn - 0.5 if self.frequency is None else self.frequency
        return np.exp(2j * np.pi * (phase + frequency * np.arange(samples)))

    def _coherent_with(self, other: Source) -> bool:
        if not isinstance(other, Tone) or self.frequency is None or other.frequency is None:
            return False
        return (self.frequency - other.frequency) % 1 == 0


@dataclass(frozen=True, eq=False, repr=False)
class FM(Source):
    """A carrier modulated by low-pass noise.

    `deviation` is the RMS frequency deviation and `bandwidth` the message's, in cycles a sample.
    """

    deviation: float = 0.1
    bandwidth: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            deviation=real_number("deviation", self.deviation, above=0, at_most=0.5),
            bandwidth=real_number("bandwidth", self.bandwidth, at_least=1e-5, at_most=0.5),
        )

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        window = np.hanning(round(1 / self.bandwidth) + 2)[1:-1]
        phase = rng.random()
        noise = rng.standard_normal(samples + window.size - 1)
        message = np.convolve(noise, window / np.linalg.norm(window), mode="valid")
        return np.exp(2j * np.pi * (phase + self.deviation * np.cumsum(message)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Waveform(Source):
    """Your own `signal`: an array of samples, or a function `signal(rng, samples)` that makes one.

    It is scaled to `power`: an array by its own mean power, a function by that of one long draw.
    """

    signal: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.signal):
            name = "signal (an array of samples, or a function of rng and samples)"
            signal = complex_array(name, self.signal)
            if signal.squeeze().ndim > 1 or not signal.size:
                raise InputError(
                    f"signal has shape {signal.shape}, but must be one row of samples."
                )
            self._set(signal=signal.ravel())

    def _draw(self, rng: Generator, samples: int) -> Complex:
        signal = self.signal(rng, samples) if callable(self.signal) else self.signal[:samples]
        signal = complex_array("The waveform's signal", signal)
        if signal.shape != (samples,):
            raise InputError(
                f"The waveform's signal has shape {signal.shape}, but {samples} samples are needed."
            )
        return signal

    @cached_property
    def _rms(self) -> float:
        samples = 2**16 if callable(self.signal) else self.signal.size
        signal = self._draw(np.random.default_rng(0), samples)
        if not signal.any():
            raise InputError("The waveform's signal is all zeros, so it has no power to scale.")
        return math.sqrt(np.mean(np.abs(signal) ** 2))

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        return self._draw(rng, samples) / self._rms

    def _coherent_with(self, other: Source) -> bool:
        if not isinstance(other, Waveform) or callable(self.signal) or callable(other.signal):
            return False
        return np.array_equal(self.signal, other.signal)
