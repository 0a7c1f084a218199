"""Part the talkers that one beam hears at different times, by their signatures.

The likeliest beam for a brief source lets other brief sources in, since a null would cost it noise
throughout the record. So a component's gate may hold several talkers.
"""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.climb import Fit, climb, fit_at, unit
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.turns import BLOCK, ONE_SIGNATURE, one_turn
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._statistics import Gate, gate_for, gate_from, joined, memory, runs

MOST_TALKERS = 32  # That are told apart in one beam.
_PARTED = 1.0  # 0 dB. Two signatures differ if a single sample shows as much of it as of noise.
_CHANCE = 2.0  # Times the mean power of their own errors is taken off that difference.
_SAME_OUTPUT = 0.5  # −3 dB. Two outputs that share more power are one component, found twice.


class _Burst(NamedTuple):
    """The regression of a burst's whitened samples on a beam's output. Fields may be stacked."""

    signature: Complex
    residual: Complex  # The covariance of what the signature leaves.
    energy: np.ndarray  # Of the output.
    length: np.ndarray


def talkers_in(white: Whitened, fit: Fit, known: list[Fit]) -> list[Fit]:
    """A fit for each talker that the beam hears, if it is not `known`. Mostly there is one."""
    pending = [fit]
    found: list[Fit] = []
    while pending:
        fit = pending.pop()
        own = one_talker(white, fit) if len(found) + len(pending) < MOST_TALKERS else None
        if own is None:
            found.append(fit)
            continue
        for gate in own, ~own if fit.gate is None else fit.gate & ~own:
            pending.append(fit_to_turn(white, fit.output, gate))
    if len(found) > 1:
        found = [_alone(white, each) for each in found]
    new: list[Fit] = []
    for fit in sorted(found, key=lambda each: -each.merit):
        if all(likeness(fit.gated(), each.gated()) ** 2 < _SAME_OUTPUT for each in known + new):
            new.append(fit)
    return new


def one_talker(white: Whitened, fit: Fit) -> Gate | None:
    """The samples of one talker, if the beam hears several: in bursts, or with no pause."""
    if len(white.samples) == 1:
        return None
    bursts = _one_talkers_bursts(white, fit)
    return one_turn(white, fit) if bursts is None else bursts


def fit_to_turn(white: Whitened, output: Complex, gate: Gate) -> Fit:
    """The beam that comes nearest, in least squares, to an output while on and to 0 while off."""
    return fit_at(white.samples, unit(white.samples @ (output * gate).conj()), gate)


def _one_talkers_bursts(white: Whitened, fit: Fit) -> Gate | None:
    """The gate without the bursts that no chain of like signatures links to the strongest.

    A chain follows a talker who moves, or a receiver that drifts. Bursts that are too brief to
    judge stay in the gate.
    """
    if fit.gate is None:
        return None
    edges = joined(runs(fit.gate), BLOCK)
    edges = edges[[np.count_nonzero(fit.gate[start:stop]) >= BLOCK for start, stop in edges]]
    if len(edges) < 2:
        return None
    places = (start + np.flatnonzero(fit.gate[start:stop]) for start, stop in edges)
    each = [_regressed(white.samples[:, on], fit.output[on]) for on in places]
    bursts = _Burst(*map(np.array, zip(*each, strict=True)))
    linked = [int(bursts.energy.argmax())]
    rest = np.delete(np.arange(len(edges)), linked)
    while linked and rest.size:
        others = _Burst(*(field[rest] for field in bursts))
        is_same = _are_same(white, each[linked.pop()], others)
        linked, rest = linked + rest[is_same].tolist(), rest[~is_same]
    return fit.gate & ~gate_from(edges[rest], fit.gate.size) if rest.size else None


def _regressed(white: Complex, output: Complex) -> _Burst:
    energy = np.vdot(output, output).real + 1e-300
    signature = white @ output.conj() / energy
    left = white - np.outer(signature, output)
    return _Burst(signature, left @ left.conj().T / output.size, energy, np.array(output.size))


def _are_same(white: Whitened, one: _Burst, others: _Burst) -> Gate:
    """Whether each of the `others` has the same signature, as far as a beam or the sensors tell."""
    size, change = len(white.samples), others.signature - one.signature
    noise = others.residual + one.residual + 1e-9 * np.eye(size)
    apart = (change.conj() * np.linalg.solve(noise, change[..., None])[..., 0]).real.sum(axis=1)
    apart -= _CHANCE * size * (1 / others.energy + 1 / one.energy)
    apart *= np.maximum(others.energy / others.length, one.energy / one.length)
    apart *= np.maximum(1 - size / (others.length + one.length), 0)  # The bias of a sample inverse.
    first, *at_sensors = np.vstack([one.signature, others.signature]) @ white.inverse.conj()
    return (apart < _PARTED) | [likeness(first, each) ** 2 > ONE_SIGNATURE for each in at_sensors]


def _alone(white: Whitened, turn: Fit) -> Fit:
    """The talker of a turn, on wherever its own beam gives the same envelope as in that turn."""
    assert turn.gate is not None
    fit = climb(white.samples, turn.coordinates, turn.gate)
    on = fit.output[turn.gate]
    level = math.sqrt(np.vdot(on, on).real / on.size)
    gate = gate_for(np.abs(fit.output) / level, fit.density, memory(on))
    if not (gate & turn.gate).any() or gate.all() or np.array_equal(gate, turn.gate):
        return fit
    other = climb(white.samples, fit.coordinates, gate)
    return other if one_talker(white, other) is None else fit
