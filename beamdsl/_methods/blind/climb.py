"""Maximise the likelihood of a beam's output over its weights, by Fisher scoring.

The samples z are white, and the weights w have unit length. If all but the output y = wᴴz is
Gaussian, the log-likelihood of w is Σ log p(yₙ) and a constant. Its gradient is −Σ zₙψₙ*, with
the score ψ = −∂log p/∂y*. With one ring and no phase term, this is least-squares CMA.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._runtime.lapack import squared_length
from beamdsl._statistics import (
    Density,
    Gate,
    Score,
    Stretch,
    density_of,
    gate_of,
    scored,
    scored_as_pulses,
    stretch_of,
    weights_cost,
)

_MOST_STEPS, _MOST_ROUNDS = 8, 4  # For one density; and of choosing the density or the gate anew.
_SETTLED = 0.1  # Nats that another step would gain. A weight's own error is worth 1.
_MOVED = 10.0  # Nats. After a smaller gain, the same density would be chosen again.
_ONLY_NOISE = 6.0  # The mean power over the median. Noise has 1.4, and a brief signal far more.
_SAMPLES_A_WEIGHT = 4  # With fewer, the dimensions that look like noise are not tried.


class Fit(NamedTuple):
    """A beam at a maximum of the likelihood."""

    coordinates: Complex  # Of unit length, in the leading whitened dimensions.
    output: Complex
    gate: Gate | None
    score: Score
    information: float  # Fisher's. A coordinate's error has the inverse as its variance.
    stretches: tuple[Stretch, ...] = ()  # In these, the scores are those of the pulses.

    @property
    def density(self) -> Density:
        return self.score.density

    @property
    def merit(self) -> float:
        """The log-likelihood against Gaussian noise, less the cost of all that was fitted."""
        return self.density.merit - weights_cost(self.coordinates.size, self.output.size)

    def gated(self) -> Complex:
        """The output, with zeros where the source is off."""
        return self.output if self.gate is None else self.output * self.gate


def unit(vector: Complex) -> Complex:
    return vector * (1 / math.sqrt(squared_length(vector) + 1e-300))


def resized(coordinates: Complex, size: int) -> Complex:
    """Cut short, or filled up with zeros."""
    if coordinates.size == size:
        return coordinates
    result = np.zeros(size, complex)
    result[: coordinates.size] = coordinates[:size]
    return result


def overlap(first: Complex, second: Complex) -> float:
    """The power that two beams' outputs share, from their unit coordinates."""
    return abs(complex(np.vdot(first[: second.size], second[: first.size]))) ** 2


def fit_at(
    white: Complex,
    coordinates: Complex,
    gate: Gate | None,
    density: Density | None = None,
    stretches: Sequence[Stretch] = (),
) -> Fit:
    """The beam as it is, with its density chosen afresh, or refitted from an earlier one.

    The clocks of any earlier `stretches` are refitted too.
    """
    output = coordinates.conj().dot(white[: coordinates.size])
    score = scored(output, gate, density or density_of(output, gate))
    refitted = [stretch_of(output, each.part, each.clock) for each in stretches]
    return fit_with(coordinates, output, gate, score, refitted)


def fit_with(
    coordinates: Complex, output: Complex, gate: Gate | None, score: Score, pulses: list[Stretch]
) -> Fit:
    """In the stretches of `pulses`, their scores take the place of the rings'."""
    if pulses:
        score = scored_as_pulses(score, pulses)
    # The part of the score that is proportional to the output only changes the weights' length.
    along = abs(complex(np.vdot(output, score.scores))) ** 2 / (squared_length(output) + 1e-300)
    information = max(squared_length(score.scores) - along, 1e-9)
    return Fit(coordinates, output, gate, score, information, tuple(pulses))


def _scoring_step(white: Complex, fit: Fit) -> Complex:
    """The change in the weights, in all of `white`'s dimensions, that Fisher scoring asks for."""
    weights, (_, scores, precisions) = resized(fit.coordinates, len(white)), fit.score
    gradient = white.dot(scores.conj())
    gradient -= weights * np.vdot(weights, gradient)
    if precisions is None:
        return gradient * (-1 / fit.information)
    # An interferer that is on only while the source is off is far better measured than one that
    # is on with it. One step length for both would stall.
    curvature = (white * (precisions / precisions.sum())) @ white.conj().T
    along = np.outer(weights, weights.conj())
    across = np.eye(len(white)) - along
    curvature = across @ curvature @ across + along
    step: Any = np.linalg.solve(curvature + 1e-12 * across, gradient)
    return step * (-1 / fit.information)


def _ascended(white: Complex, fit: Fit, steps: int) -> Fit:
    """Scoring steps under one form of density. A step that loses is halved."""
    step = _scoring_step(white, fit)
    for _ in range(steps):
        if fit.information * squared_length(step) < _SETTLED:
            break
        trial = fit_at(white, unit(fit.coordinates + step), fit.gate, fit.density)
        if trial.density.likelihood > fit.density.likelihood:
            fit, step = trial, _scoring_step(white, trial)
        else:
            step = step / 2
    return fit


def _climbed(
    white: Complex,
    coordinates: Complex,
    gate: Gate | None,
    density: Density | None = None,
    steps: int = _MOST_STEPS,
    rounds: int = _MOST_ROUNDS,
) -> Fit:
    start = fit_at(white, coordinates, gate, density)
    fit = _ascended(white, start, steps)
    for _ in range(rounds - 1):
        if fit.merit < start.merit + _MOVED:
            break
        start = max(fit, fit_at(white, fit.coordinates, gate), key=lambda each: each.merit)
        fit = _ascended(white, start, steps)
    return fit


def off_spectrum(white: Complex, gate: Gate, space: Complex) -> tuple[Complex, int]:
    """The beams of a `space`, from the quietest while the gate is off; and how many of them are at
    least 3 dB quieter then than while it is on."""
    duty, size = np.count_nonzero(gate) / gate.size, space.shape[1]
    if duty == 1 or not size:
        return space, 0
    on = space.conj().T @ white.compress(gate, axis=1)
    shares, vectors = np.linalg.eigh(on @ on.conj().T / gate.size)  # Of each beam's energy.
    # So few samples of stationary noise give eigenvalues within these, by Marchenko and Pastur.
    most = (1 + math.sqrt(size / (duty * gate.size))) ** 2
    least = max(1 - math.sqrt(size / ((1 - duty) * gate.size)), 0) ** 2
    is_quiet = least * shares / duty > 2 * most * (1 - shares) / (1 - duty)
    return space @ vectors[:, ::-1], int(np.count_nonzero(is_quiet))


def across(beam: Complex) -> Complex:
    """An orthonormal basis for all that is orthogonal to a beam."""
    return np.linalg.qr(beam[:, None], "complete")[0][:, 1:]


def _companions(white: Complex, coordinates: Complex, gate: Gate) -> tuple[Complex, Complex]:
    """Bases for the beams that are uncorrelated with this one, in two parts.

    Its companions hear signals only while it is on. The second part has all of the other beams.
    """
    beams, quiet = off_spectrum(white, gate, across(coordinates))
    is_companion = np.zeros(beams.shape[1], bool)
    if quiet and np.count_nonzero(gate) > _SAMPLES_A_WEIGHT * (quiet + 1):
        powers = np.abs(beams[:, :quiet].conj().T @ white[:, ~gate]) ** 2
        is_companion[:quiet] = powers.mean(axis=1) < _ONLY_NOISE * np.median(powers, axis=1)
    return beams[:, is_companion], beams[:, ~is_companion]


def climb(
    white: Complex,
    coordinates: Complex,
    gate: Gate | None = None,
    *,
    density: Density | None = None,
    steps: int = _MOST_STEPS,
    rounds: int = _MOST_ROUNDS,
) -> Fit:
    """The nearest maximum in the `coordinates`' own dimensions, for a gate that stays as it is.

    An earlier `density` spares the choice of one. It is chosen anew once the weights have moved.
    """
    white, coordinates = white[: coordinates.size], unit(coordinates)
    if gate is None or coordinates.size == 1:
        return _climbed(white, coordinates, gate, density, steps, rounds)
    companions, others = _companions(white, coordinates, gate)
    if not companions.size:
        return _climbed(white, coordinates, gate, density, steps, rounds)
    # Signals that are on only within the bursts break the premise that the rest is stationary.
    # The gaps would favour the mixture with the least noise, so only the bursts may judge those.
    for _ in range(2):
        space = np.column_stack([coordinates, companions])
        on = space.conj().T @ white[:, gate]
        root = np.linalg.cholesky(on @ on.conj().T / on.shape[1] + 1e-12 * np.eye(len(on)))
        whitener = np.asarray(np.linalg.inv(root), complex)
        inner = _climbed(whitener @ on, unit(root[0].conj()), None, None, steps, rounds)
        beam = unit(whitener.conj().T @ inner.coordinates)
        coordinates, companions = space @ beam, space @ across(beam)

        space = np.column_stack([coordinates, others])
        start = unit(space.conj().T @ coordinates)
        fit = _climbed(space.conj().T @ white, start, gate, None, steps, rounds)
        coordinates, others = space @ fit.coordinates, space @ across(fit.coordinates)
        if fit.information * (1 - overlap(start, fit.coordinates)) < _MOVED:
            break
    return fit._replace(coordinates=coordinates)


def gated_climb(white: Complex, coordinates: Complex, gate: Gate | None = None) -> Fit:
    """The weights and the gate, fitted in turn. Without a first `gate`, the output gives one."""
    coordinates = unit(coordinates)
    if gate is None:
        gate = gate_of(coordinates.conj().dot(white[: coordinates.size]))
    fit = climb(white, coordinates, gate)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if fit.information * (1 - overlap(coordinates, fit.coordinates)) < _MOVED:
            break
        coordinates, gate = fit.coordinates, gate_of(fit.output)
        if not (rounds_left or gate is None or fit.gate is None) and (gate & fit.gate).any():
            gate &= fit.gate  # The rounds may swing between letting a leak in and nulling it.
        if gate is fit.gate or np.array_equal(gate, fit.gate):  # type: ignore[arg-type]
            break
        fit = climb(white, coordinates, gate)
    return fit


def paying_step(white: Whitened, fit: Fit) -> Complex:
    """The coordinates after a scoring step, in as many dimensions as pay for themselves.

    The count of signals falls short where there is no noise floor to see, as on a full array.
    """
    size, count = white.samples.shape
    if count < _SAMPLES_A_WEIGHT * size:
        size = fit.coordinates.size
    wide = resized(fit.coordinates, size) + _scoring_step(white.samples[:size], fit)
    gains = fit.information * np.abs(wide[white.signals - 1 :]) ** 2
    costs = _costs(size, count)[white.signals - 1 :]
    return wide[: white.signals + int((gains.cumsum() - costs).argmax())]


@functools.lru_cache
def _costs(size: int, count: int) -> Real:
    return np.array([weights_cost(weights, count) for weights in range(1, size + 1)])


def in_paying_dimensions(white: Whitened, fit: Fit) -> Fit:
    """The fit in the signal subspace, and in as many further dimensions as pay for themselves."""
    size, count = white.samples.shape
    if white.signals == size or count < _SAMPLES_A_WEIGHT * size:
        return fit
    wide = paying_step(white, fit)
    if wide.size == fit.coordinates.size:
        return fit
    other = climb(white.samples, wide, fit.gate, density=fit.density)
    if other.merit < fit.merit:
        return fit
    return in_paying_dimensions(white, other) if wide.size > fit.coordinates.size else other


def settled(white: Whitened, coordinates: Complex, gate: Gate | None = None) -> Fit:
    """The nearest maximum over the weights, the gate and the number of dimensions."""
    fit = gated_climb(
        white.samples, resized(coordinates, max(coordinates.size, white.signals)), gate
    )
    return in_paying_dimensions(white, fit)
