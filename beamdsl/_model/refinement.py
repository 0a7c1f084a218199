"""Weights that meet the constraints, where a relaxation's W is not of rank one."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, SolverError
from beamdsl._model.check import unmet, worst_miss
from beamdsl._model.taps import few_tap_starts
from beamdsl._program.frame import make_frame
from beamdsl._program.lifting import with_finer_grids
from beamdsl._program.program import Program
from beamdsl._solvers.choice import Settings, solve_program
from beamdsl._solvers.local import LocalSearch

# On multicast and phase-only models, more starts than this gain under 0.2 dB.
_MOST_STARTS = 16
_TAPPED_DRAWS = 4  # Each delay of a source is an optimum of its own, so few would be confirmed.
_CONFIRMATIONS = 4  # The search ends once this many starts have led to the best optimum.
_SAME_OPTIMUM = 1e-4  # Relative to the objective. Local searches agree to about 1e-6.
_NEAR_THE_BOUND = 10 ** (0.02 / 10) - 1  # No other start could gain over 0.02 dB.
_MOST_GRIDS = 5  # One or two refinements of a continuum's grid are usual.
# The penalty on rank, as a share of the objective. Each value is four times the last, and the final
# one outweighs the objective by more than solvers can resolve.
_RANK_PENALTIES = 0.5 * 4.0 ** np.arange(9)


def _starts(convex: Program, factor: Complex) -> Iterator[Complex]:
    """W's other eigenvectors, in turn with seeded Gaussian draws whose covariance is W."""
    mean = np.zeros(len(factor), complex)
    if convex.anchored:  # Given that the gain is 1.
        gains = convex.gain(factor)
        mean = factor @ gains.conj() / np.vdot(gains, gains).real
        factor = factor - np.outer(mean, gains)
    vectors, amplitudes, _ = np.linalg.svd(factor, full_matrices=False)
    # The search must be free to leave W's range, in which there may be no weights that will do.
    size = np.hypot(np.linalg.norm(mean), amplitudes[0])
    rng = np.random.default_rng(0)
    for count in itertools.count():
        draw = rng.normal(size=(amplitudes.size, 2)) @ [1, 1j] / np.sqrt(2)
        if count < min(_CONFIRMATIONS // 2, amplitudes.size):
            step = vectors[:, count] * np.linalg.norm(amplitudes) * draw[0] / abs(draw[0])
        else:
            step = vectors @ (amplitudes * draw)
        stray = rng.normal(size=(len(factor), 2)) @ [1, 1j] / np.sqrt(2 * len(factor))
        yield mean + step + size * stray * count / _MOST_STARTS / 2


def _descended(program: Program, search: LocalSearch, start: Complex) -> Complex:
    """A local optimum that holds between the points of any continuum's grid too."""
    weights = search.refined(start)
    for _ in range(_MOST_GRIDS):
        finer = with_finer_grids(program, weights[:, None])
        if finer is None:
            break
        program = finer
        weights = LocalSearch(program, search.frame, weights).refined(weights)
    return weights


def projected(program: Program, weights: Complex) -> Complex:
    """Nearby weights that meet the constraints. The objective measures what is near."""
    return LocalSearch(program, make_frame(program, weights), weights).projected(weights)


def refined(
    program: Program, convex: Program, factor: Complex, first: Complex, bound: float
) -> Complex:
    """The best of local searches from the weights `first` and from the relaxation's W.

    `bound` is the relaxation's objective, which no weights can beat.
    """
    starts: Iterator[Complex] = (start[: first.size] for start in _starts(convex, factor))
    like = next(_starts(convex, factor))[: first.size]
    search = LocalSearch(program, make_frame(program, like), like)
    is_void = np.linalg.norm(first) < _SAME_OPTIMUM * np.linalg.norm(like)  # The phase is free.

    def rank(weights: Complex) -> tuple[float, float]:
        miss = worst_miss(program, weights) if unmet(program, weights) else 0.0
        return miss, program.objective_at(weights)

    if program.misfit.spread and (program.taps or 1) > 1:
        starts = itertools.chain(few_tap_starts(program), itertools.islice(starts, _TAPPED_DRAWS))
    best, (least_miss, least), confirmations = first, rank(first), 0
    for start in itertools.islice(
        itertools.chain([] if is_void else [first], starts), _MOST_STARTS
    ):
        miss, value = rank(weights := _descended(program, search, start))
        if not (miss or least_miss) and abs(value - least) <= _SAME_OPTIMUM * abs(least):
            confirmations += 1
        elif (miss, value) < (least_miss, least):
            confirmations = 1
        if (miss, value) < (least_miss, least):
            best, least_miss, least = weights, miss, value
        is_near = least - bound <= _NEAR_THE_BOUND * abs(least)
        if not least_miss and (is_near or confirmations == _CONFIRMATIONS):
            break
    return best


def nearer_rank_one(
    convex: Program, factor: Complex, objective: float, settings: Settings
) -> Iterator[tuple[Complex, Complex | None]]:
    """Factors of ever lower rank, by a growing penalty on all of W but its leading direction.

    PICOS constraints cannot be evaluated in a local search, but they bind each of these programs.
    Each factor comes with the user's own variable for w, if there is one.
    """
    size = max(abs(objective), convex.negligible())
    direction = next(_starts(convex, factor))
    with contextlib.suppress(SolverError, InfeasibleError):
        for share in _RANK_PENALTIES:
            unit = direction / np.linalg.norm(direction)
            across = np.eye(unit.size) - np.outer(unit, unit.conj())
            penalty = np.sqrt(share * size) / np.linalg.norm(factor) * across
            answer = solve_program(
                convex._replace(penalty=np.hstack([convex.penalty, penalty])), settings
            )
            factor = answer.factor
            yield factor, answer.users_weights
            direction = np.linalg.svd(factor)[0][:, 0]
