"""Least-squares fits of tapped weights to one source's waveform."""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.extraction import refine_rows
from beamdsl._methods.blind.gate import Gate, runs
from beamdsl._methods.blind.whitening import Whitened, whiten

_PRECISION = 1e-4  # Of the output's amplitude. What is left then is 80 dB down.
_DELAYS_TRIED = 6
_EXACT = 1e-14
_MOST_TRIMMED = 0.06  # Of a short burst or record, at each end.
MOST_ERROR = 0.2  # Beyond this, too many symbols are read wrongly to rebuild a waveform.
SAME_SOURCE = 0.5  # A correlation that a rough output with three strong echoes still reaches.


class Fit(NamedTuple):
    coordinates: Complex  # Of unit length.
    error: float  # The share of the output's power that is not the target.
    profile: Real  # The source's level at each sample: 0 while it is off.


class Rebuilt(NamedTuple):
    """A source's waveform, as it was sent, and the fit to it."""

    target: Complex
    fit: Fit


def delayed(values: np.ndarray, delay: int) -> np.ndarray:
    """values[n − delay], with zeros from beyond the ends."""
    margin = abs(delay)
    return np.pad(values, margin)[margin - delay : margin - delay + values.size]


def copies(values: Complex, reach: int) -> Complex:
    """A view whose row k is `values` delayed by reach − k."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, reach), values.size)


def correlation(first: Complex, second: Complex, reach: int) -> float:
    """Its size at the best delay."""
    shared = np.abs(np.correlate(np.pad(first, reach), second, "valid")).max()
    return float(shared / (np.linalg.norm(first) * np.linalg.norm(second))) if shared else 0.0


def widened(gate: Gate, reach: int) -> Gate:
    wide = np.zeros(gate.size, bool)
    for start, stop in runs(gate):
        wide[max(start - reach, 0) : stop + reach] = True
    return wide


def phases(values: Complex) -> Complex:
    return values / (np.abs(values) + np.finfo(float).tiny)


def signs(values: Complex) -> Complex:
    return np.sign(values.real) + 0j


class Fitter(NamedTuple):
    """Stacked `samples`; and in `white`, each times the `scale` at which it counts in a fit."""

    samples: Complex
    white: Whitened
    scale: Real

    def weights(self, fit: Fit) -> Complex:
        return self.white.basis @ fit.coordinates

    def output(self, fit: Fit) -> Complex:
        """Zero while the source is off."""
        return (self.weights(fit).conj() @ self.samples) * (fit.profile > 0)

    def towards(self, target: Complex, profile: Real) -> Fit:
        """`target` must be zero where the `profile` is."""
        target = target * self.scale
        coordinates = self.white.samples @ target.conj()
        length = math.sqrt(np.vdot(coordinates, coordinates).real)
        explained = length**2 / (target.size * np.vdot(target, target).real) if length else 0
        return Fit(coordinates / (length or 1), max(1 - explained, _EXACT), profile)

    def at_delay(self, target: Complex, profile: Real, delay: int) -> Fit:
        # A source that is on at an end of the record was on beyond it.
        moved = profile[np.clip(np.arange(profile.size) - delay, 0, profile.size - 1)]
        return self.towards(delayed(target, delay), moved)

    def at_each_delay(self, target: Complex, profile: Real, reach: int) -> list[Fit]:
        """The fits to the few delays of `target` that the taps can best make."""
        heard = np.linalg.norm(self.white.samples @ copies(target, reach).conj().T, axis=0)
        delays = reach - np.argsort(-heard)[:_DELAYS_TRIED]
        return [self.at_delay(target, profile, delay) for delay in delays.tolist()]

    def refined(self, fit: Fit, steps: int) -> Fit:
        """By least-squares CMA. The error is then of the envelope alone, so half of the whole."""
        samples, levels = self.white.samples, fit.profile * self.scale
        gain = 1 / math.sqrt(levels.size * levels.dot(levels))
        if (fit.profile != 1).any():
            on = levels > 0
            samples, gain = samples.compress(on, axis=1) * (levels[on] * gain * on.sum()), 1.0
        else:
            gain *= levels.size
        rows = fit.coordinates[None].copy()
        # For any samples, the kernel gives 1/mean|y|² − 1, with the mean of the envelope squared.
        explained = gain**2 / (1 + refine_rows(samples, rows, steps, _PRECISION)[0])
        return Fit(rows[0], max(1 - explained, _EXACT), fit.profile)


def fitter_for(samples: Complex, allowed: Complex | None, gate: Gate, reach: int) -> Fitter:
    """For a source that is on at the `gate`, give or take `reach`. Zero columns do not count.

    The gaps count no more in all than the bursts. Else a brief source's echoes would seem too
    faint beside the noise to be worth undoing.
    """
    counted, near = np.asarray(samples.any(axis=0)), widened(gate, reach)
    # The edges would favour the delay that came first, and weights that pass a switch's splatter.
    for start, stop in runs(gate):
        margin = min(reach, int(_MOST_TRIMMED * (stop - start)))
        for edge in (start, stop):
            counted[max(edge - margin, 0) : edge + margin] = False
    on, off = int((near & counted).sum()), int((~near & counted).sum())
    scale = np.where(near, 1, math.sqrt(max(on, 1) / max(on, off, 1))) * counted
    return Fitter(samples, whiten(samples * scale, allowed), scale)
