"""When is a source on? The likeliest path of a two-state hidden Markov model says so."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._statistics.density import Density, density_of, density_table, loops
from beamdsl._statistics.gates import Gate
from beamdsl._statistics.significance import FEWEST_SAMPLES, burstiness, memory

_SHORTEST_BLOCK, _BLOCK_RATIO = 8, 4  # Of the blocks from whose powers a first gate is made.
_EDGE_NATS = 3.0  # Odds of 20 to 1 against each edge, beside the cost of its place.
# Other talkers leak into a beam, and levels drift. So neither state is taken to be sharper than
# −20 dB, and each allows for strays at a density of −40 dB.
_LEAST_BLUR, _STRAY = 1e-2, 1e-4
_FADED, _RING = 0.1, 0.2  # A level of −10 dB; and the noise on a ring at an SINR of 7 dB.
_MOST_ROUNDS = 4
_RINGS = 4  # More would place no edge better.


def contrast(output: Complex) -> float:
    """How much likelier the output is with a loud and a quiet level than with one, in nats."""
    return loops().best_split(output, _SHORTEST_BLOCK, _BLOCK_RATIO)[0]


def _loud_blocks(output: Complex) -> Gate | None:
    """A first gate. Short blocks resolve pulses, and long ones see through noise."""
    gain, length, threshold = loops().best_split(output, _SHORTEST_BLOCK, _BLOCK_RATIO)
    if gain < _EDGE_NATS:
        return None
    blocks = output[: output.size - output.size % length].view(float).reshape(-1, 2 * length)
    loud = np.einsum("bn,bn->b", blocks, blocks) > threshold * length
    return np.append(loud.repeat(length), np.full(output.size % length, loud[-1]))


def _on_ratios(density: Density) -> Real:
    """For each bin of the envelope, the log-likelihood ratio of on to off."""
    centres, on = loops().CENTRES, density_table(density, _LEAST_BLUR)[:, 0]
    off_power = max(density.off_power, _LEAST_BLUR)
    off = -(centres**2) / off_power - math.log(off_power)
    # What neither state explains counts for neither, and so leaves the state as it is.
    return np.logaddexp(on, math.log(_STRAY)) - np.logaddexp(off, math.log(_STRAY))


def likeliest_gate(ratios: NDArray[Any], correlation_time: float = 1.0) -> Gate:
    """Viterbi's algorithm, given each sample's log-likelihood ratio of on to off."""
    penalty = _EDGE_NATS + math.log(ratios.size) / 2  # A burst's two edges pay for its place.
    return loops().viterbi(ratios, penalty * correlation_time)


def gate_for(envelope: NDArray[Any], density: Density, correlation_time: float) -> Gate:
    """The likeliest gate under a density. The `envelope` has unit RMS while on, and is used up."""
    table = _on_ratios(density).astype(envelope.dtype)
    envelope /= envelope + 2
    envelope *= table.size - 1e-3
    return likeliest_gate(table[envelope.astype(np.uint8)], correlation_time)


def gate_of(output: Complex) -> Gate | None:
    """When the source is on; `None` if one density describes all of the output better.

    The density and the gate are fitted in turn, which is known as Viterbi training.
    """
    gate = _loud_blocks(output)
    if gate is None or not gate.any():
        return None
    envelope, correlation_time = np.abs(output), 1.0
    gated = density_of(output, gate, most_rings=_RINGS, phase=False)
    for turn in range(_MOST_ROUNDS):
        level = math.sqrt(np.mean(envelope[gate] ** 2))
        gate, earlier = gate_for(envelope / level, gated, correlation_time), gate
        if not FEWEST_SAMPLES < np.count_nonzero(gate) < gate.size:
            return None
        if turn and np.array_equal(gate, earlier):
            break
        correlation_time = memory(output[gate])
        gated = density_of(output, gate, most_rings=_RINGS, phase=False)
    if gated.off_power > _FADED and 2 * envelope[~gate].var() < _RING * envelope[~gate].mean() ** 2:
        return None  # A constant modulus that is only a little weaker has faded, and is not off.
    steady = density_of(output, most_rings=_RINGS, phase=False)
    # The steady rings can describe other talkers' leaks too, so the gaps may hold bursts of noise.
    leaks = burstiness(output[~gate])
    gain = (gated.likelihood + leaks - steady.likelihood) / correlation_time
    return gate if gain > gated.cost - steady.cost else None
