"""The SINR of weights and the best weights, from the exact second moments of the sources.

Each source is written as root·z for a white z, in the stacked samples that tapped weights see.
What is wanted of it is the one delayed copy of its waveform that does best. Its other copies, the
intersymbol interference, count against it.
"""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import ROUNDING
from beamdsl._program.program import squared_norms
from beamdsl._scenes.delays import REACH, Channel, Lags, delay_filters
from beamdsl._scenes.sources import Source

# A waveform with no correlation above this between its samples has one sample a symbol, so only
# whole delays of it are the signal. A correlation measured on 4,000 samples errs by a third of it.
_WHITE = 0.05
# The best fractional delay is found on a grid of this many steps a sample, made as much finer
# each round. After the last, timing costs under 1e-7 of the signal's power.
_STEPS = 8
_ROUNDS = 4
# With no noise, a signal whose share outside the interference is less than this has none.
_LEAST_CLEAR_SHARE = 1e-9


class Copies(NamedTuple):
    """The delayed copies of a waveform, whose values at `lags` samples ago are `past`·z."""

    lags: Lags
    past: Complex
    delays: Real  # Those to try first.
    carrier: float | None  # In cycles a sample; `None` if only whole delays count.

    def best(self, rows: Complex) -> Complex:
        """The unit c of largest ‖rows·c‖ for which cᴴz is a delayed copy."""
        delays = self.delays
        for turn in range(1 if self.carrier is None else _ROUNDS):
            shift = np.exp(2j * np.pi * (self.carrier or 0) * self.lags)
            copies = (delay_filters(delays, self.lags) * shift @ self.past).conj().T
            copies /= np.linalg.norm(copies, axis=0)
            best = int(squared_norms(rows @ copies).argmax())
            delays = delays[best] + np.linspace(-1, 1, 2 * _STEPS + 1) / _STEPS ** (turn + 1)
        return copies[:, best]


class Arrival(NamedTuple):
    """A source of unit power adds `root`·z to the samples. Without `copies`, z is its waveform."""

    root: Complex
    copies: Copies | None = None


def arrival(source: Source, channel: Channel, path_delays: Real, taps: int) -> Arrival:
    """Of a source of unit power. Row p·taps + l of the stacked samples is x[p, n − l]."""
    lags = np.unique(channel.lags[:, None] + np.arange(taps))
    delays = np.unique(np.round(path_delays).reshape(-1, 1) + np.arange(-1, taps + 1))
    carrier = None
    if lags.size > 1 and np.abs(source._correlation(2 * REACH)[1:]).max() > _WHITE:
        reached = delays[:, None] + np.arange(-REACH, REACH + 2)
        lags, carrier = np.union1d(lags, reached.astype(np.intp)), source.offset
        delays = (delays[:, None] + np.arange(_STEPS) / _STEPS).ravel()
    else:
        delays = np.intersect1d(delays, lags)
    apart = lags - lags[:, None]
    correlation = source._correlation(apart.max() + 1)[np.abs(apart)]
    correlation = np.where(apart < 0, correlation.conj(), correlation) * source._carrier(apart)
    powers, axes = np.linalg.eigh(correlation)
    live = powers > ROUNDING * powers[-1]
    past = axes[:, live] * np.sqrt(powers[live])
    delayed = [past[np.searchsorted(lags, channel.lags + tap)] for tap in range(taps)]
    root = (channel.responses @ np.array(delayed)).swapaxes(0, 1).reshape(-1, past.shape[1])
    return Arrival(root, Copies(lags, past, delays, carrier))


def _whitener(root: Complex) -> Complex:
    """Rows that give root·z unit covariance, within its span."""
    axes, amplitudes, _ = np.linalg.svd(root, full_matrices=False)
    live = amplitudes > ROUNDING * amplitudes[0]
    return (axes[:, live] / amplitudes[live]).conj().T


def _best_weights(wanted: Complex, unwanted: Complex) -> tuple[Complex, float]:
    """The w of highest |wᴴ·wanted|² / ‖wᴴ·unwanted‖², and that ratio."""
    axes, amplitudes, _ = np.linalg.svd(unwanted, full_matrices=False)
    along = axes.conj().T @ wanted
    silent = amplitudes <= ROUNDING * amplitudes[0]
    if np.linalg.norm(along[silent]) > _LEAST_CLEAR_SHARE * np.linalg.norm(along):
        return axes[:, silent] @ along[silent], math.inf
    solved = along[~silent] / amplitudes[~silent] ** 2
    return axes[:, ~silent] @ solved, np.vdot(along[~silent], solved).real


class Moments(NamedTuple):
    """All that is in the samples: the sources with their amplitudes, and each row's noise."""

    arrivals: list[Arrival]
    amplitudes: Real
    noise: Real

    def _others(self, source: int) -> Complex:
        roots = [
            size * each.root for each, size in zip(self.arrivals, self.amplitudes, strict=True)
        ]
        roots[source] = roots[source][:, :0]
        return np.concatenate(roots, axis=1)

    def sinr(self, weights: Complex, source: int) -> float:
        root, copies = self.arrivals[source]
        own = self.amplitudes[source] * (weights.conj() @ root)
        if not own.any():
            return 0.0
        copy = np.ones(1) if copies is None else copies.best(own[None])
        wanted = own @ copy
        parts = (
            own - wanted * copy.conj(),
            weights.conj() @ self._others(source),
            weights * self.noise,
        )
        unwanted = sum(np.vdot(part, part).real for part in parts)
        return float(abs(wanted) ** 2 / unwanted) if unwanted else math.inf

    def optimum(self, source: int) -> tuple[Complex, float]:
        """The best weights, and their SINR."""
        (root, copies), amplitude = self.arrivals[source], self.amplitudes[source]
        wanted, unwanted = root[:, 0], np.hstack([self._others(source), np.diag(self.noise)])
        if copies is not None:
            copy = copies.best(_whitener(np.hstack([amplitude * root, unwanted])) @ root)
            wanted = root @ copy
            unwanted = np.hstack([amplitude * (root - np.outer(wanted, copy.conj())), unwanted])
        weights, ratio = _best_weights(wanted, unwanted)
        return weights, amplitude**2 * ratio if amplitude else 0.0
