"""Scan whitened samples for the beam whose power changes most from block to block.

With independent sources that variance is convex in their shares of the beam, so each of its local
maxima is one source alone.
"""

import math
from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex

_SHORTEST_BLOCK = 4  # Samples. Shorter pulses are found by their carrier.
_GROWTH = 3  # From one block length to the next.
_FEWEST_BLOCKS = 6  # Fewer give no variance worth the name.
_MOST_VALUES = 2**19  # In the blocks' covariances. A longer record starts from longer blocks.
_ROUNDS = 5  # A lead need only be near its source.
_SIGNIFICANT = 1.3  # Times `chance_variance`; sweeps/calibration/blind_thresholds.py checks it.


class Lead(NamedTuple):
    """A beam to follow up, and the length of block at which its power varies most."""

    significance: float
    coordinates: Complex
    block: int


def chance_variance(size: int, block: int, blocks: int) -> float:
    """About the most that a beam's block power varies in white Gaussian noise.

    The blocks vary by 1/block each, and the beam can also be aimed at the largest eigenvalue of
    any one, which lies at the edge of the Marchenko-Pastur law.
    """
    loudest = (1 + math.sqrt((size + math.log(blocks)) / block)) ** 2
    return (1 + 3 * math.sqrt(size / blocks)) / block + (loudest - 1) ** 2 / blocks


def _most_varying(changes: Complex, block: int) -> Lead:
    """From each block's covariance less their mean, shape (blocks, size, size)."""
    from beamdsl._methods.blind.loops import most_varying_beam

    blocks, size, _ = changes.shape
    beam, variance = most_varying_beam(changes, _ROUNDS)
    return Lead(variance / chance_variance(size, block, blocks), beam, block)


def strongest_lead(white: Complex, signals: int) -> Lead | None:
    """The most significant beam at any block length, in all axes or in the first `signals`."""
    size, count = white.shape
    block = max(_SHORTEST_BLOCK, math.ceil(count * size**2 / _MOST_VALUES))
    tiles = white[:, : count // block * block].reshape(size, -1, block).transpose(1, 0, 2)
    changes = tiles @ tiles.conj().transpose(0, 2, 1) / block
    leads = []
    while len(changes) >= _FEWEST_BLOCKS:
        changes -= changes.mean(axis=0)
        for used in {min(signals, size), size}:
            leads.append(_most_varying(np.ascontiguousarray(changes[:, :used, :used]), block))
        whole = len(changes) // _GROWTH * _GROWTH
        changes = changes[:whole].reshape(-1, _GROWTH, size, size).mean(axis=1)
        block *= _GROWTH
    best = max(leads, key=lambda lead: lead.significance, default=None)
    return best if best and best.significance > _SIGNIFICANT else None
