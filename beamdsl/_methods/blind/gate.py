"""When is a source on? A gate says so for each sample, judging by the output's envelope."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.waveform import is_carrier

Gate = NDArray[np.bool_]
Runs = NDArray[np.int64]

# Densities, for an envelope of level 1, of what neither state explains. Anything may happen while
# the source is off, such as another talker, and only a glitch while it is on.
_STRAY_WHILE_OFF, _STRAY_WHILE_ON = 1e-2, 1e-4
_EXACT = 1e-12  # The least variance, so that samples without noise have a likelihood too.
# Against the power while on. Until the beam has settled, other talkers leak into it by this much.
_LEAST_RIPPLE, _LEAST_LEAK = 0.01, 0.01
_NO_RING = 0.14  # Beyond this dispersion, a disc describes the output better than a ring does.
_LEVELS_DIFFER = 0.2  # The share of the envelope's variance that lies between its bursts.
_LEVEL_ERRORS = 3  # Times its variance, by which a burst's mean may differ by chance.
_BLOCK_RATIO = 5  # Between the lengths tried. The gate settles from a start that is so far out.
_FEWEST_BLOCKS = 8  # Of the longest length.
_PLAIN_PRICE = 3  # Nats. Odds of 20 to 1 against each edge, beside the cost of its place.
_PIECE = 2**15  # Samples. The temporary arrays for this many stay in the cache.

# An edge is measured over this share of the burst or gap beside it. A Rayleigh fade makes 0.3 of
# its whole step there, and a switch all of it.
_EDGE_SHARE = 1 / 8
_SHARP = 0.6
# The share of the smoothed envelope's variance that a gate explains: 2/π for a Gaussian fade, 0.81
# for a sinusoid, and 1 for a switch.
_TWO_LEVELS = 0.85

SHORTEST_TURN = 48  # Samples: three of the blocks over which a signature is measured.
_SHORT_PULSE = 12  # Samples. A longer one pays for its edges, and can be told from a fade.
_FEWEST_PULSES = 8  # Fewer are bursts of a tone, and no message.
_LONGEST_PAUSE = 16  # In pulses. A message is unlikely to hold so many zeros in a row.
_USUAL_PAUSE = 6  # Pulse-position codes pause for a few pulses, and repeated packets for longer.


class Levels(NamedTuple):
    """An envelope's `mean` and `variance` while the source is on, and its power while it is off."""

    mean: float
    variance: float
    off_power: float
    memory: float  # While on; see `memory_of`.

    @property
    def dispersion(self) -> float:
        return self.variance / self.mean**2

    @property
    def contrast(self) -> float:
        """The power while on, over that while off."""
        return (self.mean**2 + self.variance) / self.off_power

    @property
    def roughness(self) -> float:
        """How far the envelope is from two steady levels, one of which is 0."""
        return self.dispersion + 1 / self.contrast

    @property
    def noise_power(self) -> float:
        """Other talkers may add to the one estimate, and a shaped pulse to the other."""
        return min(self.off_power, 2 * self.variance)


def levels_of(envelope: Real, gate: Gate) -> Levels:
    on, off = envelope[gate], envelope[~gate]
    mean = float(on.mean())
    least = _EXACT * mean**2
    off_power = float(off @ off) / max(off.size, 1) + least
    return Levels(mean, float(on.var()) + least, off_power, memory_of(on))


def memory_of(envelope: Real) -> float:
    """The samples over which it wanders: 1 for white noise."""
    steps = np.diff(envelope)
    if not steps.any():
        return 1.0
    memory = math.sqrt(2 * envelope.var() * steps.size / (steps @ steps))
    return min(max(memory, 1.0), math.sqrt(envelope.size))


def switch_penalty(count: int) -> float:
    """In nats, for each edge. The two edges of a burst pay for its place among `count`."""
    return _PLAIN_PRICE + math.log(count) / 2


def evidence_of(envelope: Real, levels: Levels) -> Real:
    """Each sample's log-likelihood ratio for being on.

    In the complex plane, the output is a Gaussian disc while off, and a ring while on.
    """
    mean, variance = levels.mean, max(levels.variance, _LEAST_RIPPLE * levels.mean**2)
    off_power = max(levels.off_power, _LEAST_LEAK * mean**2)
    if levels.dispersion > _NO_RING:
        on_power = mean**2 + variance
        evidence = np.square(envelope) * (1 / off_power - 1 / on_power)
        evidence -= math.log(on_power / off_power)
        return np.minimum(evidence, -math.log(_STRAY_WHILE_ON), out=evidence)
    scaled, spread, floor = envelope / mean, variance / mean**2, off_power / mean**2
    on = np.square(scaled - (1 - spread / 2))
    on *= -0.5 / spread
    peak = 1 / (2 * math.pi * math.sqrt(2 * math.pi * spread))
    on += math.log(peak)
    off = np.square(scaled, out=scaled)
    off *= -1 / floor
    off -= math.log(math.pi * floor)
    np.maximum(on, math.log(_STRAY_WHILE_ON), out=on)
    on -= np.maximum(off, math.log(_STRAY_WHILE_OFF * min(peak, 1)), out=off)
    return on


def gate_for(envelope: Real, levels: Levels) -> Gate:
    """The likeliest gate, at one switch of a hidden Markov model for each edge."""
    from beamdsl._methods.blind.loops import likeliest_gate

    penalty = switch_penalty(envelope.size) * levels.memory
    evidence = np.empty(envelope.size)
    for start in range(0, envelope.size, _PIECE):
        evidence[start : start + _PIECE] = evidence_of(envelope[start : start + _PIECE], levels)
    return likeliest_gate(evidence, penalty)


def _likelihood(envelope: Real, gate: Gate) -> float:
    """The log-likelihood of each sample under the gate, less the price of the edges."""
    levels, on = levels_of(envelope, gate), np.count_nonzero(gate)
    ring = 2 * math.pi * levels.mean * math.sqrt(2 * math.pi * math.e * levels.variance)
    ring = min(ring, math.pi * math.e * (levels.mean**2 + levels.variance))
    price = np.count_nonzero(np.diff(gate)) * switch_penalty(gate.size) * levels.memory
    disc = math.pi * math.e * levels.off_power
    return float(-on * math.log(ring) - (gate.size - on) * math.log(disc) - price)


def gate_of(envelope: Real, longest_block: int | None = None) -> Gate | None:
    """The likeliest gate from the envelope alone, or `None` if it has no loud and quiet parts.

    Short blocks resolve pulses, and long ones see through noise. So the search starts from the
    loud blocks of each length, up to the longest.
    """
    count = envelope.size
    block, gates = min(longest_block or count // _FEWEST_BLOCKS, count // 2), []
    sums = np.concatenate([[0], np.cumsum(envelope, dtype=float)])
    while block:
        means = np.diff(sums[::block]) / block
        excess = np.maximum(means - means.mean(), 0)
        loud = excess * 2 * (excess @ excess) > excess**2 @ excess  # Half as loud as the loudest.
        gate = np.pad(np.repeat(loud, block), (0, count % block))
        for _ in range(2):
            if 1 < np.count_nonzero(gate) < count:
                gate = gate_for(envelope, levels_of(envelope, gate))
        if 1 < np.count_nonzero(gate) < count:
            gates.append(gate)
        block //= _BLOCK_RATIO
    return max(gates, key=lambda gate: _likelihood(envelope, gate), default=None)


def profile_of(envelope: Real, gate: Gate) -> Real:
    """The envelope to expect, of mean square 1 while on: the gate, unless its bursts differ."""
    stretches, levels = runs(gate), levels_of(envelope, gate)
    lengths = np.diff(stretches)[:, 0]
    means = np.diff(np.concatenate([[0], np.cumsum(envelope)])[stretches])[:, 0] / lengths
    errors = levels.variance * levels.memory / lengths
    between = np.average((means - levels.mean) ** 2 - _LEVEL_ERRORS * errors, weights=lengths)
    profile = gate.astype(float)
    if between > _LEVELS_DIFFER * levels.variance:
        profile[gate] = np.repeat(means / math.sqrt(np.average(means**2, weights=lengths)), lengths)
    return profile


def runs(gate: Gate) -> Runs:
    """The start and stop of each stretch in which the gate is on; shape (K, 2)."""
    return np.flatnonzero(np.diff(gate, prepend=False, append=False)).reshape(-1, 2)


def gate_from(stretches: Runs, count: int) -> Gate:
    """The inverse of `runs`."""
    lengths = np.diff(stretches.ravel(), prepend=0, append=count)
    return np.repeat(np.arange(lengths.size) % 2 == 1, lengths)


def edge_sharpness(values: Real, gate: Gate) -> float:
    """The steps in `values` right at the gate's edges, over those between whole stretches."""
    edges = np.flatnonzero(np.diff(gate)) + 1
    if not edges.size:
        return 0.0
    sums = np.zeros(values.size + 1)
    sums[1:] = values  # Single precision would lose the sums of a long record.
    np.cumsum(sums, out=sums)
    bounds = np.concatenate([[0], edges, [gate.size]])
    lengths = np.diff(bounds)
    reach = np.ceil(_EDGE_SHARE * np.minimum(lengths[:-1], lengths[1:])).astype(int)
    near = np.abs(sums[edges + reach] - 2 * sums[edges] + sums[edges - reach]).sum()
    return float(near / (reach @ np.abs(np.diff(np.diff(sums[bounds]) / lengths)) + 1e-300))


def is_switched(envelope: Real, gate: Gate) -> bool:
    """Whether the envelope is switched on and off at the gate's edges, and does not merely fade."""
    if edge_sharpness(envelope, gate) > _SHARP:
        return True
    # A narrow filter rounds the edges, but leaves two clear levels.
    lengths = np.diff(runs(gate)), np.diff(runs(~gate))
    if len(lengths[0]) < _FEWEST_PULSES:
        return False
    block = max(int(min(np.median(each) for each in lengths)) // 4, 1)
    smooth = [
        v[: v.size // block * block].reshape(-1, block).mean(axis=1) for v in (envelope, gate)
    ]
    (own, shared), (_, gates) = np.cov(smooth)
    return bool(shared > math.sqrt(_TWO_LEVELS * own * gates))


def joined(stretches: Runs, shortest_gap: float) -> Runs:
    """The stretches, with those that lie closer than `shortest_gap` made one."""
    apart = stretches[1:, 0] - stretches[:-1, 1] >= shortest_gap
    return np.column_stack([stretches[np.r_[True, apart], 0], stretches[np.r_[apart, True], 1]])


def has_short_pulses(gate: Gate) -> bool:
    """Whether each sample must be judged by itself, as `gate_for` would smooth the pulses away."""
    return bool(np.median(np.diff(runs(gate))) <= _SHORT_PULSE)


def packets(stretches: Runs, output: Complex) -> Runs:
    """The bursts that a user would count: the pulses of an on-off-keyed carrier are joined."""
    if len(stretches) < _FEWEST_PULSES:
        return stretches
    pulse = float(np.quantile(np.diff(stretches), 0.25))  # One symbol, where others are runs.
    is_dense = np.median(stretches[1:, 0] - stretches[:-1, 1]) < _USUAL_PAUSE * pulse
    # A long record's first pulses tell as much as all of them, in far less memory.
    first = slice(stretches[0, 0], stretches[0, 0] + max(2 * _PIECE, 4 * int(pulse)))
    first = first if output.size > 2 * _PIECE else slice(None)
    pulses = output[first] * gate_from(stretches, output.size)[first]
    if is_dense and is_carrier(pulses, max(int(pulse) // 2, 1)):
        return joined(stretches, _LONGEST_PAUSE * pulse)
    return stretches
