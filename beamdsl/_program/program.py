"""The program that specs lower to and that every solver reads, and a solver's answer."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.covariance import ROUNDING, covariance_root

# A gap is relative to the objective, or to this share of the misfit's natural size if that is
# more: an exact fit has objective 0, and no gap can be small beside 0.
_NEGLIGIBLE_SHARE = 1e-6


def squared_norms(matrix: Complex) -> Real:
    """Of each column."""
    return (matrix.real**2 + matrix.imag**2).sum(axis=0)


class Misfit(NamedTuple):
    """spread·var(z) + level·(mean(z) − target)² + constant, for the output powers z.

    Any sum of constant-modulus terms has this form, with level ≤ spread.
    """

    spread: float = 0.0
    level: float = 0.0
    target: float = 0.0
    constant: float = 0.0

    def plus(self, other: "Misfit") -> "Misfit":
        level = self.level + other.level
        share = other.level / level if level else 0.0
        apart = other.target - self.target
        return Misfit(
            self.spread + other.spread,
            level,
            self.target + share * apart,
            self.constant + other.constant + self.level * share * apart**2,
        )

    def value(self, powers: Real) -> float:
        mean = powers.mean()
        return float(
            self.spread * powers.var() + self.level * (mean - self.target) ** 2 + self.constant
        )

    def conjugate(self, dual: Real) -> float:
        """The most that y·z − value(z) + constant can be. If the level is free, y must sum to 0."""
        value = dual.size**2 * dual.var() / (4 * self.spread) if self.spread else 0.0
        if self.level:
            value += dual.sum() * (self.target + dual.sum() / (4 * self.level))
        return float(value)


class Bounds(NamedTuple):
    """Each limit bounds Σ cᴴWc over an equal run of consecutive columns c."""

    name: str
    columns: Complex
    limits: Real
    sense: Literal["upper", "lower", "exact"] = "upper"
    imposed: Any = slice(None)  # The limits that go to a solver; the rest check its answer.

    @property
    def exact(self) -> bool:
        return self.sense == "exact"

    def ratios(self, factor: Complex) -> Real:
        """Each left side over its limit, at W = factor·factorᴴ."""
        powers = squared_norms(factor.conj().T @ self.columns)
        return powers.reshape(self.limits.size, -1).sum(axis=1) / self.limits


class Extension(NamedTuple):
    """A function from the PICOS expression W to a constraint, or to a term if it has a weight."""

    name: str
    build: Callable[[Any], Any]
    weight: float | None = None


class Mark(NamedTuple):
    """Where a constraint lies on a pattern: from one azimuth, turning the positive way, to another.

    The level is relative to the look direction, which is (a, a, 0). A null is (a, a, -inf).
    """

    start: float
    stop: float
    level_db: float


class Program(NamedTuple):
    """Minimise misfit(xₙᴴWxₙ) + tr(FᴴWF) over W = T Z Tᴴ, Z ⪰ 0, within the bounds.

    F is `penalty` and T is `basis` (`None` for the identity). If `anchored`, T's last column meets
    the gain constraints, the others are orthogonal to it, and Z's last diagonal entry is 1.
    """

    samples: Complex
    misfit: Misfit
    penalty: Complex
    basis: Complex | None = None
    anchored: bool = False
    bounds: tuple[Bounds, ...] = ()
    extensions: tuple[Extension, ...] = ()
    power_weight: float = 0.0  # How much mean(z) has been folded into the misfit.
    look: tuple[float, float] | None = None  # The first look direction's azimuth and elevation.
    equalities: tuple[Any, ...] = ()  # Those that the basis holds, for messages to name.
    marks: tuple[Mark, ...] = ()
    taps: int | None = None  # With L taps, row p·L + l of every matrix is for sensor p's tap l.
    has_samples: bool = True  # Otherwise `samples` only stand in for a covariance, or for nothing.

    def is_bounded(self) -> bool:
        """Whether there is more to meet than the linear equalities."""
        return bool(self.bounds or self.extensions)

    def beyond_native(self) -> list[str]:
        """The names of the parts that only a general solver takes."""
        return [part.name for part in self.extensions]

    def objective(self, factor: Complex) -> float:
        """At W = factor·factorᴴ, without the terms among the extensions."""
        return self.misfit.value(self.powers_at(factor)) + self.penalty_at(factor)

    def powers_at(self, factor: Complex) -> Real:
        return squared_norms(factor.conj().T @ self.samples)

    def penalty_at(self, factor: Complex) -> float:
        return float(squared_norms(factor.conj().T @ self.penalty).sum())

    def gain(self, vectors: Complex) -> Any:
        """The last coordinate of each column: dividing by it meets the gain constraints."""
        assert self.basis is not None
        anchor = self.basis[:, -1]
        return anchor.conj() @ vectors / np.vdot(anchor, anchor).real

    def negligible(self) -> float:
        """The smallest objective that a gap is relative to."""
        spread, _, target, _ = self.misfit
        if target or self.basis is None or not self.anchored:
            return max(_NEGLIGIBLE_SHARE * spread * target**2, 1e-300)
        # With a free level, go by the least output power that the gains allow. That may be 0, and
        # so may the objective, down to rounding error.
        rounding = 1e-20 * np.linalg.norm(self.basis[:, -1]) ** 2
        floor = rounding * np.linalg.norm(self.penalty) ** 2
        if not spread:
            return float(max(floor, 1e-300))
        root = covariance_root(self.samples)
        responses = root.conj().T @ self.basis
        free, anchor = responses[:, :-1], responses[:, -1]
        least = np.linalg.norm(anchor - free @ np.linalg.lstsq(free, anchor, ROUNDING)[0]) ** 2
        floor += _NEGLIGIBLE_SHARE * spread * least**2
        floor += spread * (rounding * np.linalg.norm(root) ** 2) ** 2
        return float(max(floor, 1e-300))


class Answer(NamedTuple):
    """W = factor·factorᴴ, and what is known of it."""

    factor: Complex
    objective: float
    gap: float
    status: str
    solver: str
    iterations: int
    dual: Real | None = None
    multipliers: tuple[Any, ...] = ()  # One for each of the program's bounds.


class Start(NamedTuple):
    """An earlier answer, for the native solver to start from."""

    factor: Complex
    multipliers: tuple[Any, ...] = ()
