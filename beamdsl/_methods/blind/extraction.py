"""Find the cleanest always-on source: a convex step, and then a local refinement."""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.envelope import (
    CLEAN,
    POOR,
    LocalOptimum,
    chance_dispersion,
    is_constant_modulus,
    least_kurtosis,
    noise_share,
)
from beamdsl._methods.blind.waveform import is_real_valued
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION
from beamdsl._program.program import Answer, Misfit, Program, Start
from beamdsl._runtime.lapack import lapack
from beamdsl._solvers.choice import ROUGH, Settings, solve_program

UNIT_MODULUS = Misfit(1.0, 1.0, 1.0)  # mean (|y|² − 1)²
_SHIFT = 0.45  # Just inside the half at which `least_squares_cma` stops being stable.
_TRIAL_STEPS = 4  # Enough to show nearly all that more dimensions would gain.
_FIRST_STEPS, _MOST_STEPS = 60, 500  # A clean source needs a dozen, and a poor one hundreds.
_PRECISION, _ROUGH_PRECISION = 1e-8, 1e-3  # Steps in unit weights. Noise needs no exact optimum.
_MOST_STARTS, _MORE_STARTS = 4, 12  # From the eigenvectors of W; and spread out, if those fail.
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples spread evenly.
_SHORT = 16  # Samples for each signal. With more, W itself leads to the source.
_WEAKEST_START = 0.1  # Eigenvalues of W under this share of the largest are noise, not sources.

# A better source may hide among the dimensions that were taken for noise if the best is not clean
# and there are no more of those than this, or if it is poor.
_FEW_DIMENSIONS = 3

_FEWEST_SPARE_SAMPLES = 8  # Beyond the two that each dimension uses up; fewer can test nothing.
_LEAST_CURVATURE = 0.2  # Of a clean source's. The estimate is too noisy to go lower.
# A coordinate pays when its power is over twice its error's; the rest allows for the choosing.
_WORTHWHILE_POWER = 2.5


def modulus_program(samples: Complex, basis: Complex | None = None) -> Program:
    return Program(samples, UNIT_MODULUS, np.empty((len(samples), 0), complex), basis)


def convex_step(white: Whitened, size: int, settings: Settings, start: Complex | None) -> Answer:
    """Minimise the modulus misfit over W ⪰ 0 in the `size` strongest dimensions."""
    program = modulus_program(white.samples[:size])
    earlier = None if start is None else Start(white.inverse[:size] @ start)
    return solve_program(program, settings, earlier)


def refine_rows(white: Complex, starts: Complex, steps: int, precision: float) -> Real:
    """Refine each row of `starts` in place, on whitened samples, and give their dispersions."""
    from beamdsl._methods.least_squares_cma import least_squares_cma

    return least_squares_cma(white, starts, steps, precision, _SHIFT)


def refined(white: Whitened, start: Complex, size: int, steps: int = _MOST_STEPS) -> LocalOptimum:
    """The local optimum in `size` dimensions that `start` leads to."""
    starts = np.zeros((1, size), complex)
    starts[0, : start.size] = start[:size]
    samples = white.samples[:size]
    dispersion = refine_rows(samples, starts, min(steps, _FIRST_STEPS), _PRECISION)[0]
    if steps > _FIRST_STEPS and dispersion > CLEAN:  # The rougher, the slower.
        is_noise = dispersion > chance_dispersion(size, samples.shape[1])
        precision = _ROUGH_PRECISION if is_noise else _PRECISION
        dispersion = refine_rows(samples, starts, steps, precision)[0]
    return LocalOptimum(starts[0], dispersion)


def _is_shaped_bpsk(white: Whitened, optimum: LocalOptimum) -> bool:
    """Its dispersion is hardly lower than that of noise, and so cannot be what chooses it."""
    return optimum.dispersion > POOR and is_real_valued(
        optimum.output(white), noise_share(white, optimum.coordinates)
    )


def best_refinement(white: Whitened, factor: Complex) -> LocalOptimum:
    """Refine the leading eigenvectors of factor·factorᴴ, and keep the best."""
    powers, vectors, _ = lapack().zheev(factor @ factor.conj().T)
    weakest = _WEAKEST_START * float(powers[-1])
    count = min(_MOST_STARTS, sum(power >= weakest for power in powers.tolist()))
    starts, size = vectors.T[: -count - 1 : -1].copy(), len(factor)
    best = (
        0
        if count == 1
        else refine_rows(white.samples[:size], starts, _FIRST_STEPS, _ROUGH_PRECISION / 10).argmin()
    )
    optimum = refined(white, starts[best], size)
    # Shaped BPSK dips so deeply that adding an interferer can lower its dispersion.
    start = np.ascontiguousarray(vectors[:, -1])
    if _is_shaped_bpsk(white, LocalOptimum(start, optimum.dispersion)):
        return refined(white, least_kurtosis(white, start), size, steps=0)
    return optimum


def _flatness(optimum: LocalOptimum, count: int) -> float:
    """How much flatter the cost is around this optimum than around a clean source."""
    unfitted = optimum.dispersion * (count / (count - 2 * optimum.coordinates.size)) ** 2
    return 1 / max(1 - unfitted / GAUSSIAN_DISPERSION, _LEAST_CURVATURE)


def _worth_more_dimensions(narrow: LocalOptimum, wide: LocalOptimum, count: int) -> bool:
    """An F-test. Each dimension adds two real weights, and their errors cost as much again.

    The 8 and the 16 widen the test for few extra dimensions and for few samples.
    """
    extra, left = wide.coordinates.size - narrow.coordinates.size, count - 2 * wide.coordinates.size
    if left < _FEWEST_SPARE_SAMPLES:
        return False
    gain = left * (narrow.dispersion / wide.dispersion - 1)
    return gain > (4 * extra + 8) * (1 + 16 / left) * _flatness(wide, count)


def _coordinate_error(optimum: LocalOptimum, count: int) -> float:
    """The noise's share is twice the dispersion, and the envelope shows only half of an error."""
    spare = count - 2 * optimum.coordinates.size
    return 4 * optimum.dispersion / spare * _flatness(optimum, count) ** 2


def needed_dimensions(coordinates: Complex, least: int, error: float) -> int:
    """Leave off the trailing coordinates that are no larger than the power of their `error`."""
    worth = np.cumsum(np.abs(coordinates[least - 1 :]) ** 2 - _WORTHWHILE_POWER * error)
    return least + int(worth.argmax())


def widened(white: Whitened, optimum: LocalOptimum, scout: bool = False) -> LocalOptimum:
    """A better optimum in more dimensions, or else this one.

    The count of signals falls short when there is no noise floor to see, as on a full array.
    """
    size, count = white.samples.shape
    if optimum.coordinates.size == size or count < 2 * size + _FEWEST_SPARE_SAMPLES:
        return optimum
    wide = refined(white, optimum.coordinates, size, _TRIAL_STEPS)
    if scout:
        scouted = best_refinement(white, convex_step(white, size, ROUGH, None).factor)
        if is_constant_modulus(white, scouted):
            if _is_shaped_bpsk(white, scouted) and not is_constant_modulus(white, optimum):
                return scouted
            wide = min(wide, scouted, key=lambda each: each.dispersion)
    if not _worth_more_dimensions(optimum, wide, count):
        return optimum
    wide = refined(white, wide.coordinates, size)
    error = _coordinate_error(wide, count)
    needed = needed_dimensions(wide.coordinates, optimum.coordinates.size + 1, error)
    return refined(white, wide.coordinates, needed)


def _from_more_starts(white: Whitened, best: LocalOptimum) -> LocalOptimum:
    """In a short record, W can fit best by mixing beams of which none is near the source."""
    size = best.coordinates.size
    turns = np.outer(np.arange(_MORE_STARTS), np.arange(size) ** 2) * _GOLDEN_RATIO
    starts = np.exp(2j * np.pi * turns)
    dispersions = refine_rows(white.samples[:size], starts, _FIRST_STEPS, _ROUGH_PRECISION)
    other = refined(white, starts[dispersions.argmin()], size)
    return other if is_constant_modulus(white, other) else best


def extract(
    white: Whitened, settings: Settings, start: Complex | None = None, floor_seen: bool = False
) -> tuple[Answer, LocalOptimum]:
    """The convex step's answer, in whitened coordinates, and the optimum that it leads to.

    Unless a noise floor is known to be there (`floor_seen`), a poor source sends the search on
    into the dimensions that were taken for noise.
    """
    answer = convex_step(white, white.signals, settings, start)
    best = best_refinement(white, answer.factor)
    is_short = white.samples.shape[1] < _SHORT * white.signals
    if is_short and not is_constant_modulus(white, best):
        best = _from_more_starts(white, best)
    if len(white.samples) - white.signals <= _FEW_DIMENSIONS and best.dispersion > CLEAN:
        scout = True
    else:
        scout = not floor_seen and (best.dispersion > POOR or not is_constant_modulus(white, best))
    wide = widened(white, best, scout)
    if wide is best:
        return answer, best
    answer = convex_step(white, wide.coordinates.size, settings, start)
    return answer, min(wide, best_refinement(white, answer.factor), key=lambda o: o.dispersion)
