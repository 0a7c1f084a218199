"""A quick look for signs of bursts, which spares most records the scan for them."""

import math

import numpy as np

from beamdsl._checks import Real
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.gate import Gate
from beamdsl._methods.blind.whitening import Whitened

_BLOCK = 16  # Samples: about the briefest burst that the scan could then confirm.
_LOW_POWER = 0.4  # Of the output's mean: nearer to off than to on.
# The summed shortfall that shows a gap. A shaped pulse's dips stay under the first part, and noise
# under the second, which is for each unit of its share of the power.
_GAP, _GAP_BY_NOISE = 1.5, 12
_DEVIATIONS = 5  # Standard deviations, beyond which a figure is not chance.


def steadiness(white: Whitened, lengths: Real, candidate: Candidate) -> tuple[bool, Gate | None]:
    """Whether this is one source, always on and beside no brief one; and a gate, if it has gaps.

    `lengths` are the whitened samples' squared lengths.
    """
    from beamdsl._methods.blind.loops import likeliest_gate, unsteadiness

    size, count = white.samples.shape
    if count < 3 * _BLOCK:  # Too short to hold a burst and a gap.
        return candidate.is_constant_modulus, None
    output = candidate.output
    gap, wander, loudest = unsteadiness(white.samples, lengths, output, _BLOCK, _LOW_POWER)
    longest = _GAP + _GAP_BY_NOISE * min(candidate.noise_share, 2 * candidate.dispersion)
    if gap > longest:
        return False, likeliest_gate(np.abs(output) ** 2 - _LOW_POWER, longest / 2)
    is_steady = (
        candidate.is_plainly_constant()
        and wander < size + _DEVIATIONS * math.sqrt(size / (count // _BLOCK - 1))
        and loudest < size + 1 + _DEVIATIONS * math.sqrt(size / _BLOCK)
    )
    return is_steady, None
