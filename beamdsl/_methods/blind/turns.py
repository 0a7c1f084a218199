"""Talkers who take turns add up to a constant modulus. Their signatures tell them apart."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.climb import Fit, climb, fit_at, unit
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._statistics import Gate, gate_from, gate_of, likeliest_gate, runs
from beamdsl._statistics.gates import joined

MOST_TALKERS = 32  # That are told apart in one beam.
_BLOCK = 16  # Samples over which a signature is measured.
_DEVIATIONS = 5  # Standard deviations, beyond which a figure is not chance.
_JUMP = 10.0  # A change of talker must stand 10 dB above the noise, right at its edge.
# Signatures are one if they differ by under −17 dB, as on a receiver that drifts. If no beam parts
# them cleanly they must differ by −7 dB, which is more than a hiccup in one of several channels.
_DRIFT, _ONE_CHANNEL = 0.98, 0.8
_PARTED = 1.0
_FEW_TURNS = 4  # With no more, the turns are too long to be symbols.
_NEARBY = 8  # Blocks beside an edge, over which the drift is measured.
_ROUNDS = 3  # Of fitting a factor and its samples in turn.


def _block_signatures(white: Complex, output: Complex) -> tuple[Complex, Complex]:
    """For each block, Σzy* and Σ|y|². Their ratio is the signature of what the beam hears."""
    count = output.size - output.size % _BLOCK
    blocks = output[:count].conj().reshape(-1, _BLOCK)
    heard = np.einsum("pbn,bn->pb", white[:, :count].reshape(len(white), -1, _BLOCK), blocks)
    return heard, np.einsum("bn,bn->b", blocks, blocks.conj()).real + 1e-300


def is_stationary(white: Complex, output: Complex) -> bool:
    """Whether the samples show no burst, and an output of unit power no change of signature.

    A doubt costs only time, since it leads to the full search.
    """
    from beamdsl._methods.blind.loops import unsteadiness

    size, count = white.shape
    blocks = count // _BLOCK
    if blocks < 3:
        return True
    loudest, wander = unsteadiness(white, output, _BLOCK)
    return bool(
        loudest < size + 1 + _DEVIATIONS * math.sqrt(size / _BLOCK)
        and wander < size - 0.5 + _DEVIATIONS * math.sqrt(size / (blocks - 1))
    )


def one_talker(white: Whitened, fit: Fit) -> Gate | None:
    """The samples of one talker, if the beam hears several in turn.

    A second beam is pointed where the signature varies most. Its output is a multiple of the first
    beam's, with another factor for each talker. The segmenter finds where one factor holds.
    """
    on = np.ones(fit.output.size, bool) if fit.gate is None else fit.gate
    samples, output = white.samples.compress(on, axis=1), fit.output[on]
    if (bursts := _one_talkers_bursts(white, fit)) is not None:
        return bursts
    if output.size < 4 * _BLOCK or len(samples) == 1:
        return None
    heard, powers = _block_signatures(samples, output)
    changes = (heard - np.outer(heard.sum(axis=1) / powers.sum(), powers)) / np.sqrt(powers)
    probe = np.linalg.eigh(changes @ changes.conj().T)[1][:, -1].conj()
    second, factors = probe @ samples, probe @ heard / powers
    # The seed is the block that differs most, of those whose neighbour differs too.
    strengths = np.abs(probe @ changes)
    pair = int(np.minimum(strengths[:-1], strengths[1:]).argmax())
    own = _one_factor(second, output, pair + int(strengths[pair + 1] > strengths[pair]))
    if own is None or _is_keying(fit, output, own):
        return None
    factor = np.vdot(output[own], second[own]) / np.vdot(output[own], output[own])
    blocks = second[: powers.size * _BLOCK].reshape(-1, _BLOCK)
    misfits = (np.abs(blocks) ** 2).sum(axis=1) / powers - np.abs(factors) ** 2
    if not (jump := _sudden_jump(factors, misfits, factor, own)):
        return None
    noise = np.mean(np.abs(second - factor * output)[own] ** 2) / np.mean(np.abs(output) ** 2)
    alike = _DRIFT if jump > _JUMP * noise else _ONE_CHANNEL
    if _shared_signature(white, samples, output, own) > alike:
        return None
    gate = on.copy()
    gate[on] = own
    # The few samples by which an edge is misplaced are no turn of their own.
    beside = np.pad(gate, 1)
    for start, stop in runs(on & ~gate):
        gate[start:stop] = stop - start < _BLOCK // 2 and (beside[start] or beside[stop + 1])
    return gate if (on & ~gate).any() else None


def _one_talkers_bursts(white: Whitened, fit: Fit) -> Gate | None:
    if fit.gate is None or len(white.samples) == 1:
        return None
    bursts = joined(runs(fit.gate), _BLOCK)
    output = fit.gated()
    long = [b for b in bursts.tolist() if np.count_nonzero(fit.gate[b[0] : b[1]]) >= _BLOCK]
    if len(long) < 2:
        return None
    heard, energies, counts, residuals = [], [], [], []
    for start, stop in long:
        on = fit.gate[start:stop]
        z, y = white.samples[:, start:stop][:, on], output[start:stop][on]
        e = np.vdot(y, y).real
        h = z @ y.conj() / e
        heard.append(h), energies.append(e), counts.append(y.size)
        residuals.append((z @ z.conj().T - e * np.outer(h, h.conj())) / y.size)
    heard, energies, counts, residuals = map(np.array, (heard, energies, counts, residuals))
    size = len(white.samples)
    at_sensors = heard @ white.inverse.conj()
    at_sensors /= np.linalg.norm(at_sensors, axis=1)[:, None]
    own = np.zeros(len(long), bool)
    own[energies.argmax()] = True
    pending = [int(energies.argmax())]
    while pending and not own.all():
        k, rest = pending.pop(), np.flatnonzero(~own)
        change = heard[rest] - heard[k]
        noise = residuals[rest] + residuals[k] + 1e-9 * np.eye(size)
        apart = np.einsum(
            "ri,ri->r", change.conj(), np.linalg.solve(noise, change[..., None])[..., 0]
        ).real
        powers = energies / counts
        n = counts[rest] + counts[k]
        chance = size / energies[rest] + size / energies[k]
        apart = (
            (apart - 2 * chance) * np.maximum(powers[rest], powers[k]) * np.maximum(1 - size / n, 0)
        )
        same = (apart < _PARTED) | (np.abs(at_sensors[rest] @ at_sensors[k].conj()) ** 2 > _DRIFT)
        own[rest[same]] = True
        pending += rest[same].tolist()
    if own.all():
        return None
    return fit.gate & ~gate_from(np.array(long)[~own], fit.gate.size)


def _one_factor(second: Complex, output: Complex, seed: int) -> Gate | None:
    """Where `second` is the same multiple of `output` as in the `seed` block; `None` for all."""
    own, least = np.arange(output.size) // _BLOCK == seed, 1e-6 * np.mean(np.abs(second) ** 2)
    for _ in range(_ROUNDS):
        factor = np.vdot(output[own], second[own]) / (np.vdot(output[own], output[own]) + 1e-300)
        misses = np.abs(second - factor * output) ** 2
        near = misses[own].mean() + least
        far = min(misses[~own].mean() + least, _JUMP * near)
        if far < 1.5 * near:
            return None
        ratios = math.log(far / near) - misses * (1 / near - 1 / far)
        own = likeliest_gate(np.maximum(ratios, -math.log(2 * _JUMP)))
        if not _BLOCK < np.count_nonzero(own) < own.size - _BLOCK:
            return None
    return own


def _sudden_jump(factors: Complex, misfits: Real, factor: Complex, own: Gate) -> float:
    """How far the blocks' factors jump at the edges of `own`, squared; 0 if they only wander.

    A drifting receiver, or a narrowband signal beside this one, changes the factor too, but does
    so between any two blocks, and within them, where it adds to their `misfits`.
    """
    shares = own[: factors.size * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
    reach = np.convolve(shares, np.ones(2 * _NEARBY + 1))[_NEARBY:-_NEARBY]
    inside, outside = np.flatnonzero(shares == 1), np.flatnonzero((shares == 0) & (reach > 0))
    if min(inside.size, outside.size) < 2:
        return 0.0
    drift = 0.0
    for blocks in inside, outside:
        lag = 2 if blocks.size > 3 else 1
        steps = np.abs(factors[blocks[lag:]] - factors[blocks[:-lag]]) ** 2
        is_adjacent = blocks[lag:] - blocks[:-lag] == lag
        drift = max(drift, np.median(steps[is_adjacent] if is_adjacent.any() else steps))
    beside = np.flatnonzero((shares == 0) & (np.convolve(shares, np.ones(5))[2:-2] > 0))
    jump = float(np.median(np.abs(factors[beside] - factor) ** 2)) if beside.size else 0.0
    is_coherent = np.median(misfits[outside]) < max(2 * np.median(misfits[inside]), jump / _JUMP)
    return jump if is_coherent and jump > _JUMP * drift else 0.0


def _is_keying(fit: Fit, output: Complex, own: Gate) -> bool:
    """Whether the turns are only symbols, of two slow PSK signals on one carrier."""
    lengths = np.diff(runs(own))
    lag = int(np.median(lengths)) // 4 + 1
    is_slow = likeness(output[lag:], output[:-lag]) > 0.25
    return fit.density.line is not None and lengths.size > _FEW_TURNS and is_slow


def _shared_signature(white: Whitened, samples: Complex, output: Complex, own: Gate) -> float:
    """The squared cosine between the two parts' signatures, at the sensors."""
    first, second = (
        samples[:, part] @ output[part].conj() @ white.inverse.conj() for part in (own, ~own)
    )
    return likeness(first, second) ** 2


def talkers_in(white: Whitened, fit: Fit, known: list[Fit]) -> list[Fit]:
    """A fit for each new talker that the beam hears in turn, which is nearly always one."""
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
    new = [a for a in found if all(likeness(a.gated(), b.gated()) ** 2 < 0.5 for b in known)]
    return new if len(found) == 1 else [climb(white.samples, a.coordinates, a.gate) for a in new]


def fit_to_turn(white: Whitened, output: Complex, gate: Gate) -> Fit:
    """The beam that comes nearest, in least squares, to an output while on and to 0 while off."""
    return fit_at(white.samples, unit(white.samples @ (output * gate).conj()), gate)


def with_own_gate(white: Whitened, fit: Fit) -> Fit:
    """The fit with the gate that its output shows, unless that would take in another talker."""
    if fit.gate is None or (gate := gate_of(fit.output)) is None:
        return fit
    bursts = runs(gate)
    is_own = np.logical_or.reduceat(np.append(fit.gate, False), bursts.ravel())[::2]
    gate = gate_from(bursts[is_own], gate.size)
    if not is_own.any() or np.array_equal(gate, fit.gate):
        return fit
    other = fit_at(white.samples, fit.coordinates, gate)
    return climb(white.samples, fit.coordinates, gate) if one_talker(white, other) is None else fit
