"""A stretch of bins that may hold a signal, and the beam that hears it best."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from beamdsl._checks import Complex, Real

LEAST_RISE = 1.5  # A signal 3 dB under the noise in its band. A receiver's ripple can be as high.
WIDEST = 0.75  # Of the sample rate. Anything wider that is always on is the passband or a jammer.
MOSTLY = 0.6  # Of a band or of a time: more overlap than this is not put down to chance.
_ALIGNED = 0.5  # Below this squared cosine, a beam on one signal has the other 3 dB down.
_OCCUPIED = 0.99  # The share of the power that defines the occupied bandwidth.
_FAINT = 0.001, 0.05  # Of the peak: always given up, and at most given up.


class Band(NamedTuple):
    """From `lo` to `hi`, in bins. They go on past the ends, since frequency wraps around."""

    lo: float
    hi: float

    @property
    def centre(self) -> float:
        return (self.lo + self.hi) / 2

    @property
    def width(self) -> float:
        return self.hi - self.lo

    @property
    def span(self) -> tuple[int, int]:
        """The first of the bins that hold it, and their end."""
        return math.floor(self.lo + 0.5), math.ceil(self.hi + 0.5)

    def near(self, other: "Band", size: int) -> "Band":
        """The same frequencies, at the turn of the circle that is nearest to `other`."""
        turn = size * round((self.centre - other.centre) / size)
        return Band(self.lo - turn, self.hi - turn)

    def overlap(self, other: "Band") -> float:
        """If negative, it is the gap between them."""
        return self.within(other).width

    def within(self, other: "Band") -> "Band":
        return Band(max(self.lo, other.lo), min(self.hi, other.hi))

    def matches(self, other: "Band") -> bool:
        return self.overlap(other) > MOSTLY * max(self.width, other.width)

    def with_(self, other: "Band") -> "Band":
        return Band(min(self.lo, other.lo), max(self.hi, other.hi))


@dataclass(eq=False)
class Candidate:
    """`beams` (P, K) hear the band best, and each gives the `background` covariance unit power.

    A peak of the whole record's spectrum gives the first beam an `excess` of power, summed over its
    bins, less any peaks that stood on it. A candidate without one was found against other times.
    """

    band: Band
    beams: Complex
    background: Complex
    excess: float | None = None
    may_be_ripple: bool = False
    cover: Complex | float = 0  # The covariance of what lies over it, which the beams reject too.

    @property
    def is_brief(self) -> bool:
        return self.excess is None

    @property
    def weights(self) -> Complex:
        return self.beams[:, 0]

    @property
    def signature(self) -> Complex:
        return (self.background + self.cover) @ self.weights

    def is_aligned(self, other: "Candidate") -> bool:
        """Whether they come from one direction. On one antenna, all signals do."""
        return max(self._alignment(other), other._alignment(self)) > _ALIGNED

    def _alignment(self, other: "Candidate") -> float:
        """The squared cosine of the signatures, whitened because each holds some of any jammer."""
        theirs = other.signature
        whole = np.vdot(theirs, np.linalg.solve(self.background, theirs)).real
        return float(abs(np.vdot(self.weights, theirs)) ** 2 / whole)


def strongest_beams(inside: Complex, background: Complex) -> tuple[Real, Complex]:
    """The generalised eigenvalues and eigenvectors, the greatest first."""
    rises, beams = linalg.eigh(inside, background, check_finite=False)
    return rises[::-1], beams[:, ::-1]


def through(weights: Complex, covariances: Complex) -> Real:
    """The power that a beam puts out, for each covariance."""
    return (covariances @ weights @ weights.conj()).real


def occupied(excess: Real) -> Real:
    """The edges, in bins, of the band that holds nearly all of this power above the noise."""
    # Chance lifts empty bins too, so the faintest part of a weak signal is given up.
    counted = np.maximum(
        excess - np.clip(LEAST_RISE, *np.multiply(_FAINT, max(excess.max(), 0))), 0
    )
    if not counted.any():
        return np.array([0, excess.size]) - 0.5
    shares = np.append(0, np.cumsum(counted)) / counted.sum()
    tail = (1 - _OCCUPIED) / 2
    return np.interp([tail, 1 - tail], shares, np.arange(shares.size) - 0.5)
