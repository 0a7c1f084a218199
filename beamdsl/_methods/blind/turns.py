"""Talkers who take turns add up to a constant modulus. Their signatures tell them apart."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.climb import Fit
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._statistics import Gate, likeliest_gate, runs

BLOCK = 16  # Samples over which a signature is measured.
_DEVIATIONS = 5  # Standard deviations, beyond which a figure is not chance.
_JUMP = 10.0  # A change of talker must stand 10 dB above the noise, right at its edge.
# Signatures are one if they differ by under −17 dB, as on a receiver that drifts. If no beam parts
# them cleanly they must differ by −7 dB, which is more than a hiccup in one of several channels.
ONE_SIGNATURE, _ONE_CHANNEL = 0.98, 0.8
_FEW_TURNS = 4  # With no more, the turns are too long to be symbols.
_SLOW = 0.25  # −12 dB. Symbols as long as the turns keep more correlation over a quarter of one.
_NEARBY = 8  # Blocks beside an edge, over which the drift is measured.
_ROUNDS = 3  # Of fitting a factor and its samples in turn.


def _block_signatures(white: Complex, output: Complex) -> tuple[Complex, Complex]:
    """For each block, Σzy* and Σ|y|². Their ratio is the signature of what the beam hears."""
    count = output.size - output.size % BLOCK
    blocks = output[:count].conj().reshape(-1, BLOCK)
    heard = np.einsum("pbn,bn->pb", white[:, :count].reshape(len(white), -1, BLOCK), blocks)
    return heard, np.einsum("bn,bn->b", blocks, blocks.conj()).real + 1e-300


def is_stationary(white: Complex, output: Complex) -> bool:
    """Whether the samples show no burst, and an output of unit power no change of signature.

    A doubt costs only time, since it leads to the full search.
    """
    from beamdsl._methods.blind.loops import unsteadiness

    size, count = white.shape
    blocks = count // BLOCK
    if blocks < 3:
        return True
    loudest, wander = unsteadiness(white, output, BLOCK)
    return bool(
        loudest < size + 1 + _DEVIATIONS * math.sqrt(size / BLOCK)
        and wander < size - 0.5 + _DEVIATIONS * math.sqrt(size / (blocks - 1))
    )


def one_turn(white: Whitened, fit: Fit) -> Gate | None:
    """The samples of one talker, if the beam hears several with no pause between them.

    A second beam is pointed where the signature varies most. Its output is a multiple of the first
    beam's, with another factor for each talker. The segmenter finds where one factor holds.
    """
    on = np.ones(fit.output.size, bool) if fit.gate is None else fit.gate
    samples, output = white.samples.compress(on, axis=1), fit.output[on]
    if output.size < 4 * BLOCK:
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
    blocks = second[: powers.size * BLOCK].reshape(-1, BLOCK)
    misfits = (np.abs(blocks) ** 2).sum(axis=1) / powers - np.abs(factors) ** 2
    if not (jump := _sudden_jump(factors, misfits, factor, own)):
        return None
    noise = np.mean(np.abs(second - factor * output)[own] ** 2) / np.mean(np.abs(output) ** 2)
    alike = ONE_SIGNATURE if jump > _JUMP * noise else _ONE_CHANNEL
    if _shared_signature(white, samples, output, own) > alike:
        return None
    gate = on.copy()
    gate[on] = own
    return gate


def _one_factor(second: Complex, output: Complex, seed: int) -> Gate | None:
    """Where `second` is the same multiple of `output` as in the `seed` block; `None` for all."""
    own, least = np.arange(output.size) // BLOCK == seed, 1e-6 * np.mean(np.abs(second) ** 2)
    for _ in range(_ROUNDS):
        factor = np.vdot(output[own], second[own]) / (np.vdot(output[own], output[own]) + 1e-300)
        misses = np.abs(second - factor * output) ** 2
        near = misses[own].mean() + least
        far = min(misses[~own].mean() + least, _JUMP * near)
        if far < 1.5 * near:
            return None
        ratios = math.log(far / near) - misses * (1 / near - 1 / far)
        own = likeliest_gate(np.maximum(ratios, -math.log(2 * _JUMP)))
        if not BLOCK < np.count_nonzero(own) < own.size - BLOCK:
            return None
    return own


def _sudden_jump(factors: Complex, misfits: Real, factor: Complex, own: Gate) -> float:
    """How far the blocks' factors jump at the edges of `own`, squared; 0 if they only wander.

    A drifting receiver, or a narrowband signal beside this one, changes the factor too, but does
    so between any two blocks, and within them, where it adds to their `misfits`.
    """
    shares = own[: factors.size * BLOCK].reshape(-1, BLOCK).mean(axis=1)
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
    is_slow = likeness(output[lag:], output[:-lag]) > _SLOW
    return fit.density.line is not None and lengths.size > _FEW_TURNS and is_slow


def _shared_signature(white: Whitened, samples: Complex, output: Complex, own: Gate) -> float:
    """The squared cosine between the two parts' signatures, at the sensors."""
    first, second = (
        samples[:, part] @ output[part].conj() @ white.inverse.conj() for part in (own, ~own)
    )
    return likeness(first, second) ** 2
