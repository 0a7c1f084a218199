"""A source that sends the user's own samples."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from beamdsl._checks import Complex, complex_array
from beamdsl._errors import InputError
from beamdsl._pulses import autocorrelation
from beamdsl._scenes.sources.base import Source

# Enough to know a function's power and correlation to about half a percent.
_LONG_DRAW = 2**16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Waveform(Source):
    """Your own signal, scaled to ``power``.

    An array's mean power and its spectrum are measured on all of it, and a function's on one long
    draw.

    Parameters
    ----------
    {first}
    signal : array_like of shape (N,), or callable
        The samples, at least as many as are simulated, or a function ``signal(rng, samples)``
        that makes that many from a NumPy generator.
    {shared}

    Examples
    --------
    >>> chirp = bd.Waveform(20, signal=3 * np.exp(0.001j * np.arange(500) ** 2))
    >>> np.allclose(abs(bd.Scene(bd.ULA(4), chirp).signals(500)), 1)
    True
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

    def _typical(self) -> Complex:
        samples = _LONG_DRAW if callable(self.signal) else self.signal.size
        signal = self._draw(np.random.default_rng(0), samples)
        if not signal.any():
            raise InputError("The waveform's signal is all zeros, so it has no power to scale.")
        return signal

    @cached_property
    def _rms(self) -> float:
        return math.sqrt(np.mean(np.abs(self._typical()) ** 2))

    def _waveform(self, rng: Generator, samples: int) -> Complex:
        return self._draw(rng, samples) / self._rms

    def _continued(self, rng: Generator, samples: int, beyond: int) -> Complex:
        if not beyond or callable(self.signal):
            return self._waveform(rng, samples + beyond)
        known = max(samples, min(samples + beyond, self.signal.size))
        return np.pad(self._waveform(rng, known), (0, samples + beyond - known))

    def _correlation(self, lags: int) -> Complex:
        return autocorrelation(self._typical(), lags)

    def _sends_the_same_as(self, other: Source) -> bool:
        if not isinstance(other, Waveform) or callable(self.signal) or callable(other.signal):
            return False
        return self.offset == other.offset and np.array_equal(self.signal, other.signal)
