"""Pulse shaping that keeps unit power."""

import numpy as np

from beamdsl._checks import Complex, Real

_SPAN_SYMBOLS = 16


def _root_raised_cosine(samples_per_symbol: int, rolloff: float) -> Real:
    time = np.arange(_SPAN_SYMBOLS * samples_per_symbol) / samples_per_symbol - _SPAN_SYMBOLS / 2
    # As a sum of sincs, the pulse has none of the usual formula's 0/0 points.
    taps = (1 - rolloff) * np.sinc((1 - rolloff) * time)
    for quarter in (-0.25, 0.25):
        taps += rolloff * np.cos(np.pi * (time + quarter)) * np.sinc(rolloff * time + quarter)
    return taps * np.sqrt(samples_per_symbol) / np.linalg.norm(taps)


def symbols_needed(samples: int, samples_per_symbol: int, rolloff: float | None) -> int:
    return -(-samples // samples_per_symbol) + (0 if rolloff is None else _SPAN_SYMBOLS - 1)


def shape_pulses(symbols: Complex, samples_per_symbol: int, rolloff: float | None) -> Complex:
    """The waveform, without the filter's start-up."""
    if rolloff is None:
        return np.repeat(symbols, samples_per_symbol)
    phases = _root_raised_cosine(samples_per_symbol, rolloff).reshape(_SPAN_SYMBOLS, -1).T
    return np.stack([np.convolve(symbols, taps, mode="valid") for taps in phases], axis=1).ravel()
