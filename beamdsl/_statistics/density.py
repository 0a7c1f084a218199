"""The density of a beam's output y, and its maximum-likelihood fit.

While the source is on, y is a mixture of noisy rings: a radius at a uniform phase, plus circular
Gaussian noise. One ring is a constant modulus, and several describe shaped pulses, QAM and keying.
If y² or y⁴ holds a spectral line, the phase follows a von Mises law around it. While the source
is off, y is Gaussian.
"""

import functools
import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._statistics.gates import Gate, edge_count

MOST_RINGS = 16  # Enough for 64-QAM, which has 9 radii.
TIE = 4.0  # Imagined samples that tie each variance to the pooled one, so that none collapses.
LONGEST_MEMORY = 128  # Samples. Noise that is slower than this passes for a carrier.
_FIRST_STEPS, _LATER_STEPS = 8, 3  # Of EM: from evenly spaced rings, and from an earlier fit.
_LEAST_POWER = 1e-12  # Samples without noise must have a finite likelihood too.
_ORDERS = (2, 4)  # The symmetries of BPSK and carriers, and of QPSK and QAM.
_CLEAR_LINE = 0.5  # −6 dB, against a perfect line. The concentration's formula needs as much.
_LINE_PARAMETERS = 3  # Its rate, phase and concentration.


class Line(NamedTuple):
    """order·arg y stays near rate·n plus a constant."""

    order: int
    rate: float
    likelihood: float = 0.0  # In nats, against a uniform phase.


class Density(NamedTuple):
    """A fitted density. Its levels are relative to the output's power while the source is on."""

    rings: Real  # A row for each: its share, radius and noise variance.
    off_power: float
    line: Line | None
    likelihood: float  # In nats, against stationary Gaussian noise of the output's power.
    cost: float  # In nats: the description length of the parameters, and of the gate's edges.

    @property
    def merit(self) -> float:
        return self.likelihood - self.cost

    @property
    def noise_power(self) -> float:
        """The rings' pooled variance."""
        return float(self.rings[:, 0].dot(self.rings[:, 2]))


class Score(NamedTuple):
    density: Density
    scores: Complex  # ψ = −∂log p/∂y*, at each sample.
    precisions: Real | None  # Each sample's inverse noise variance; `None` if they are all equal.


@functools.cache
def loops() -> Any:
    """Imported once they are needed, since they load Numba."""
    return importlib.import_module("beamdsl._statistics.loops")


def density_of(
    output: Complex, gate: Gate | None = None, *, most_rings: int = MOST_RINGS, phase: bool = True
) -> Density:
    """The density with the shortest description. The `output` may have any scale."""
    on = output if gate is None else output[gate]
    rings, likelihood, power = loops().chosen_rings(on, most_rings, _FIRST_STEPS, TIE)
    line = _strongest_line(output if gate is None else output * gate, on.size) if phase else None
    return _completed(output, gate, on.size, power, rings, line, likelihood)


def scored(output: Complex, gate: Gate | None, earlier: Density) -> Score:
    """The `earlier` density, refitted to an output that has changed a little; and its scores."""
    on = output if gate is None else output[gate]
    rings, line = earlier.rings.copy(), earlier.line
    scores, precisions, likelihood, power = loops().ring_scores(on, rings, _LATER_STEPS, TIE)
    if gate is not None:
        scores, precisions = _spread(scores, gate), _spread(precisions, gate)
    if line is not None:
        gated = output if gate is None else output * gate
        gain, rate = loops().phase_term(gated, line.order, line.rate, scores)
        line = Line(line.order, rate, gain)
    density = _completed(output, gate, on.size, power, rings, line, likelihood)
    if gate is None:
        return Score(density, scores, precisions if len(rings) > 1 else None)
    off = ~gate / (density.off_power * power)
    return Score(density, scores + off * output, precisions + off)


def density_table(density: Density, least_variance: float = 0.0) -> Real:
    """For each bin of an envelope of unit RMS: log p, and the a and b in ψ = a·y − b·y/|y|."""
    centres = loops().CENTRES
    bins = np.column_stack([np.ones(centres.size), centres, np.zeros(centres.size)])
    return loops().fit_rings(bins, np.maximum(density.rings, [0, 0, least_variance]), 0, 0.0)[1]


def _spread(values: Any, gate: Gate) -> Any:
    spread = np.zeros(gate.size, values.dtype)
    spread[gate] = values
    return spread


def _completed(
    output: Complex,
    gate: Gate | None,
    on_count: int,
    power: float,
    rings: Real,
    line: Line | None,
    likelihood: float,
) -> Density:
    """The whole density, given the `power` and the rings' `likelihood` while the source is on."""
    count = output.size
    parameters, off_power, edges_cost = 3 * len(rings) - 2, 0.0, 0.0
    if gate is not None:
        edges, off = edge_count(gate), output[~gate]
        energy = np.vdot(off, off).real / power
        # The tie is in decibels, since a shaped pulse's ripple may be far above the noise.
        measured, tied = energy / max(off.size, 1) + _LEAST_POWER, TIE / (off.size + TIE)
        off_power = float(measured ** (1 - tied) * (rings[:, 0] @ rings[:, 2]) ** tied)
        likelihood -= off.size * math.log(off_power) + energy / off_power
        likelihood += count * math.log((on_count + energy) / count)
        edges_cost = edges * (1 + math.log(count / max(edges, 1)))
    if line is not None:
        likelihood, parameters = likelihood + line.likelihood, parameters + _LINE_PARAMETERS
    cost = parameters / 2 * math.log(on_count) + edges_cost
    return Density(rings, off_power, line, likelihood + count, cost)


def _strongest_line(gated: Complex, on_count: int) -> Line | None:
    """The likeliest line in the powers of the phase, if it pays for the search over its rate."""
    compiled, size = loops(), 4 << int(math.log2(gated.size))
    spectra = compiled.phase_powers(gated, size)
    peaks = compiled.peaks(np.fft.fft(spectra, out=spectra)).tolist()
    best = None
    for order, (peak, height) in zip(_ORDERS, peaks, strict=True):
        if height > _CLEAR_LINE:
            unused = np.zeros(gated.size, complex)
            rate = compiled.phase_term(gated, order, 2 * math.pi * peak / size, unused)[1]
            gain, rate = compiled.phase_term(gated, order, rate, unused)
            if best is None or gain > best.likelihood:
                best = Line(order, rate, gain)
    if best is None:
        return None
    # A slow phase, as of narrow FM, has few independent samples. A tone's line pays even so.
    memory = compiled.correlation_times(gated, min(LONGEST_MEMORY, on_count // 16))[1]
    return best if best.likelihood > _LINE_PARAMETERS * math.log(on_count) * memory else None
