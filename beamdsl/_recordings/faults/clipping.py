"""Tell the rail of a converter from the top of a sinusoid or of a constellation."""

import numpy as np
from scipy.special import bdtrc

from beamdsl._checks import Complex, Real

# Less clipping than this distorts Gaussian signals by under -40 dB. One of the four rails may
# have only a small part of it, but a pile takes three samples.
_LEAST_SHARE, _FEWEST_HITS = 1e-3, 3
_DIGITS = 6  # Of the span. Single precision makes equal values differ in the next.
_FEWEST_LEVELS = 8  # Fewer are symbols, or a converter too coarse to show a pile.
# Quantising N smooth values in steps of q puts about N q on a level, or three times that at the
# peak of a bell. Every level that occurs has one, and a few have two by chance.
_PEAK_DENSITY, _SPARE_REPEATS = 3, 1.2
# The top level is compared with this many below it, for noise blurs a peak to an unknown depth.
# It is a rail if a sinusoid, given 10% of slack, would fill it so far only by this chance.
_DEPTHS, _SLACK, _CHANCE = (4, 8, 32), 1.1, 1e-4
_INNER = 0.9  # Of the rail; the other part of a sample is not clipped below this.
# A symbol's value takes over a tenth of the hits, and a few times what quantisation explains.
_FAVOURED, _FEW = 0.1, 4
_MOST_SYMBOL_LEVELS = 24  # 256-QAM has 16 on each axis.


def clipped_share(row: Complex) -> float:
    """The share of samples whose I or Q sits on a rail, or 0 if there is no rail."""
    on_a_rail = np.zeros(len(row), bool)
    for part, other in ((row.real, row.imag), (row.imag, row.real)):
        for values in (part, -part):
            at_top = values == values.max()
            if at_top.sum() >= max(_FEWEST_HITS, len(row) * _LEAST_SHARE / 10) and _is_rail(
                values, other[at_top]
            ):
                on_a_rail |= at_top
    share = float(on_a_rail.mean())
    return share if share >= _LEAST_SHARE else 0.0


def _is_rail(values: Real, other_part_at_top: Real) -> bool:
    """Whether more values share the maximum than a smooth or a discrete signal would put there."""
    span = np.ptp(values) or 1.0
    levels, counts = np.unique(np.round(values / span, _DIGITS), return_counts=True)
    top = len(other_part_at_top)
    if len(levels) < _FEWEST_LEVELS or top <= 2 * counts[-4:-1].max():
        return False
    # A noise-free constellation repeats values far more than its quantisation explains.
    step = np.diff(levels).min()
    if counts[1:-1].mean() > _SPARE_REPEATS + _PEAK_DENSITY * len(values) * step:
        return False
    if other_part_at_top.any() and _repeats(other_part_at_top / span, values.max() / span, step):
        return False
    # A quantised sinusoid piles up at its peak as the square root of depth; nothing smooth more.
    for near in (*_DEPTHS[:-1], min(_DEPTHS[-1], len(levels) // 2)):
        expected = _SLACK * np.sqrt(step / (levels[-1] - levels[-near] + step))
        if bdtrc(top - 1, counts[-near:].sum(), expected) < _CHANCE:
            return True
    return False


def _repeats(others: Real, rail: float, step: float) -> bool:
    """A clipped sample keeps its other part, whereas a symbol repeats whole."""
    levels, counts = np.unique(np.round(others, _DIGITS - 1), return_counts=True)
    inner = counts[np.abs(levels) < _INNER * abs(rail)]  # Both parts are clipped in the corners.
    has_favourite = inner.max(initial=0) > _FEW + inner.sum() * max(_FAVOURED, _FEW * step)
    return bool(len(levels) < min(len(others) / 2, _MOST_SYMBOL_LEVELS) or has_favourite)
