"""Tell talkers apart by their signatures, when there are too many for a beam to null."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.gate import Gate, edge_sharpness, switch_penalty
from beamdsl._program.program import squared_norms

_BLOCK = 16  # Samples over which a signature is measured.
# Against the noise in a block's signature, which is 1/_BLOCK in each whitened dimension.
_ANOTHER_SIGNATURE = 8
_SHARP = 0.75  # Two narrowband signals on at once beat, which changes the signature smoothly.
_STILL = 0.4  # Of the squared step between two signatures: 0 for turns, and about 1 for a beat.
_MOST_TALKERS = 16  # That one gate is searched for.
_FEWEST_BLOCKS = 3  # Two for the main talker, and one for a stranger.
_SAMPLES_A_DIMENSION = 4  # To whiten what is left.
_MOST_COMPARED = 64  # Blocks, each with every other.
_MOST_EVIDENCE = 3  # In nats, from one sample, so that a ramp or a glitch makes no turn.
# The squared step between two signatures must pass the noise of one sample, by this much over the
# samples in the briefer turn: the turn was chosen to make the step large.
_BY_CHOICE = 30


def one_talker(white: Complex, output: Complex, gate: Gate, home: Gate) -> Gate:
    """The part of `gate` in which the output comes from the same place as in most of `home`."""
    gate = gate.copy()
    for _ in range(_MOST_TALKERS):
        same = _without_a_stranger(white.compress(gate, axis=1), output[gate], home[gate])
        if same is None:
            break
        gate[gate] = same
    return gate


def _without_a_stranger(samples: Complex, output: Complex, home: Gate) -> Gate | None:
    from beamdsl._methods.blind.loops import likeliest_gate

    size, count = samples.shape
    blocks = count // _BLOCK
    if blocks < _FEWEST_BLOCKS or size < 2 or count < _SAMPLES_A_DIMENSION * size:
        return None
    # What does not follow the output, turned by the output's phase, has mean zero for one talker.
    phases = output / (np.abs(output) + 1e-300)
    rest = samples - np.outer(samples @ output.conj() / np.vdot(output, output), output)
    powers, axes = np.linalg.eigh(rest @ rest.conj().T / count)
    live = powers > 1e-12 * max(powers[-1], 1e-6)  # The rest is rounding error.
    if not live.any():
        return None
    heard = (axes[:, live] / np.sqrt(powers[live])).conj().T @ rest * phases.conj()
    signatures = heard[:, : blocks * _BLOCK].reshape(len(heard), blocks, _BLOCK).mean(axis=2)
    # The block with the nearest neighbours belongs to the main talker, and straddles no turn.
    at_home = home[: blocks * _BLOCK].reshape(blocks, _BLOCK).mean(axis=1)
    some = signatures[:, at_home == at_home.max()]
    some = some[:, :: 1 + some.shape[1] // _MOST_COMPARED]
    apart = np.abs(some[:, :, None] - some[:, None]) ** 2
    own = some[:, np.quantile(apart.sum(axis=0), 0.25, axis=1).argmin()]
    distances = squared_norms(signatures - own[:, None])
    if distances.max() * _BLOCK < _ANOTHER_SIGNATURE * len(heard) + 2 * np.log(blocks):
        return None
    stranger = signatures[:, distances.argmax()]
    for _ in range(2):
        step = own - stranger
        along = (step.conj() @ (heard - (own + stranger)[:, None] / 2)).real
        evidence = np.clip(2 * along, -_MOST_EVIDENCE, _MOST_EVIDENCE)
        same = likeliest_gate(evidence, switch_penalty(count))
        if same.all() or not same.any():
            return None
        own, stranger = heard[:, same].mean(axis=1), heard[:, ~same].mean(axis=1)
    # Two signals on at once beat, and so look like a stranger now and then. But the second one is
    # there on both sides of such an edge.
    step = stranger - own
    away = step.conj() @ (heard - own[:, None]) / np.vdot(step, step)  # 0 at home, 1 in a stranger.
    beside = same & (np.convolve(~same, np.ones(2 * _BLOCK + 1), "same") > 0)
    if np.mean(np.abs(away[beside]) ** 2) - np.var(away[~same]) > _STILL:
        return None
    fewer = min(np.count_nonzero(same), np.count_nonzero(~same))
    clear = np.linalg.norm(own - stranger) ** 2 > 1 + _BY_CHOICE / fewer
    return same if clear and edge_sharpness(along, same) > _SHARP else None
