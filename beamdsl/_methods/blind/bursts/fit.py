"""Fit a beam to bursts whose times are known."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.extraction import needed_dimensions
from beamdsl._methods.blind.gate import Gate, Levels, levels_of
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._runtime.lapack import lapack

_SHIFT = 0.25  # It evens the convergence of axes that only the gate decides, and only the modulus.
_LEAST_ON_WEIGHT = 1e-4  # It keeps the weighted covariance invertible when the gaps have no noise.
ROUGH_STEPS, _MOST_STEPS = 12, 100  # While the gate is still changing; and for the last fit.
_PRECISION = 1e-7  # A step in unit weights.


class Bursts(NamedTuple):
    """One source's bursts: its beam in whitened coordinates, and the envelope that is expected."""

    coordinates: Complex  # Of unit length.
    profile: Real  # 0 while off. While on it is 1, unless the bursts differ in level.
    freedom: float = 1.0  # How many dimensions the fit could use to steady the envelope.

    @property
    def gate(self) -> Gate:
        return self.profile > 0

    def output(self, white: Complex) -> Complex:
        return self.coordinates.conj() @ white[: self.coordinates.size]

    def levels(self, white: Complex) -> Levels:
        """Of the output's envelope, with the bursts brought to one level."""
        envelope, gate = np.abs(self.output(white)), self.gate
        envelope[gate] /= self.profile[gate]
        return levels_of(envelope, gate)


def refitted(
    white: Complex, bursts: Bursts, weight: float = 1.0, steps: int = _MOST_STEPS
) -> Bursts:
    """Least-squares CMA towards the profile, with the samples that are on counted `weight`."""
    from beamdsl._methods.least_squares_cma import least_squares_cma

    size, count = white.shape
    gate = bursts.gate
    on = white.compress(gate, axis=1)
    share = on @ on.conj().T / count
    root = np.linalg.cholesky(np.eye(size) - (1 - weight) * share)
    whitener = lapack().ztrtri(root, lower=True)[0]
    start = np.zeros((1, size), complex)
    start[0, : bursts.coordinates.size] = bursts.coordinates[:size]
    start = start @ root.conj()
    least_squares_cma(whitener @ on * bursts.profile[gate], start, steps, _PRECISION, _SHIFT)
    coordinates = start[0] @ whitener.conj()
    freedom = weight * np.vdot(whitener, whitener @ share).real
    return Bursts(coordinates / np.linalg.norm(coordinates), bursts.profile, max(freedom, 1.0))


def on_weight(white: Complex, bursts: Bursts) -> float:
    """The weight of maximum likelihood: an envelope that varies by itself tells less than a gap."""
    used = 2 * len(white)
    spare = np.count_nonzero(~bursts.gate) - used
    if spare < used:
        return 1.0
    levels = bursts.levels(white)
    noise = levels.off_power * (1 + used / spare)
    return min(max(noise / (2 * levels.variance), _LEAST_ON_WEIGHT), 1.0)


def polished(white: Whitened, bursts: Bursts) -> Bursts:
    """Fitted with the likeliest weighting, in as many dimensions as pay."""
    bursts = refitted(white.samples, bursts, on_weight(white.samples, bursts))
    error = bursts.levels(white.samples).noise_power / bursts.profile.size
    size = needed_dimensions(bursts.coordinates, white.signals, error)
    return refitted(white.samples[:size], bursts, on_weight(white.samples, bursts))
