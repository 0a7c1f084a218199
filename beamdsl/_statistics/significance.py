"""The one test of whether an output holds a source, or only noise that the weights have fitted."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._statistics.density import LONGEST_MEMORY, Density, density_of, loops
from beamdsl._statistics.gates import Gate, edge_count

# A search over complex weights gains this many nats for each on Gaussian noise. Akaike's figure
# for a regular model is 1. It is more here, because a ring's likelihood is flat around noise.
WEIGHT_NATS = 3.0
# A ring at an SINR of 0 dB gains this much a sample. A receiver's own faults can give as much.
FLOOR_NATS = 0.012
FEWEST_SAMPLES = 6  # Beyond the two that each weight uses up.
_MARGIN_NATS = 3.0  # Odds of 20 to 1.
_EDGE_CHOICE_NATS = 2.0  # What placing an edge can gain, by leaving the quiet samples out.
_NULL_STEPS = 30  # Of EM.
_STEADIER_THAN_NOISE = 1.6  # A kurtosis. Gaussian noise has 2, and a mixture of Gaussians more.


def weights_cost(weights: float, samples: float) -> float:
    """In nats, with Hurvich and Tsai's correction for short records. One weight is only a scale."""
    return WEIGHT_NATS * (weights - 1) * samples / max(samples - 2 * weights, 1)


def memory(output: Complex) -> float:
    """Samples for each independent one, as far as the envelope is concerned."""
    return loops().correlation_times(output, LONGEST_MEMORY)[0]


def evidence(
    output: Complex, weights: float, gate: Gate | None = None, density: Density | None = None
) -> float:
    """How far an output stands out from noise, in nats. A source has more than 0.

    It is the log-likelihood ratio of the rings to a mixture of zero-mean Gaussians, which covers
    noise that comes in bursts. It is counted in independent samples, less the cost of the density
    and of the complex `weights` that were fitted. The output may have any scale. `density` is
    ``density_of(output, gate)``, if that is at hand.
    """
    if not output.any():
        return -math.inf
    output = np.ascontiguousarray(output, complex)
    density = density or density_of(output, gate)
    if gate is None:
        return _against_noise(output, weights, density)
    # The samples in which the source is off hold the weights, and leave them less to fit with.
    freedom = 1 + (weights - 1) * np.count_nonzero(gate) / gate.size
    return _against_noise(output[gate], freedom, density) - _EDGE_CHOICE_NATS * edge_count(gate)


def burstiness(output: Complex) -> float:
    """How much likelier the output is as a mixture of zero-mean Gaussians than as one, in nats."""
    return _burstiness(loops().histogram(output)[1], output.size)


def _burstiness(bins: Real, count: int) -> float:
    kurtosis = float(bins[:, 0].dot(np.square(np.square(bins[:, 1])))) / count
    if kurtosis < _STEADIER_THAN_NOISE:
        return 0.0
    gaussians = np.array([[0.3, 0, 0.02], [0.4, 0, 1], [0.3, 0, kurtosis]])
    return max(loops().fit_rings(bins, gaussians, _NULL_STEPS, 0.01)[0] + count, 0.0)


def _against_noise(output: Complex, weights: float, density: Density) -> float:
    compiled = loops()
    bins = compiled.histogram(output)[1]
    null = _burstiness(bins, output.size) - output.size
    rings = compiled.fit_rings(bins, density.rings, 0, 0.0)[0]
    of_envelope, of_phase = compiled.correlation_times(output, LONGEST_MEMORY)
    independent = output.size / of_envelope
    nats = (rings - null - FLOOR_NATS * output.size) / of_envelope
    nats -= (3 * len(density.rings) - 2) / 2 * math.log(independent + 1)
    if density.line is not None:
        nats += max(density.line.likelihood / of_phase - 3 * math.log(output.size), 0)
    nats -= weights_cost(weights, independent)
    # A few samples can lie on a thin ring by chance, or be put there by the weights.
    return (nats if output.size >= 2 * weights + FEWEST_SAMPLES else min(nats, 0.0)) - _MARGIN_NATS
