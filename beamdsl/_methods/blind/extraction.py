"""Find the cleanest constant-modulus source: a convex step, and then a local refinement."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.envelope import Found, is_constant_modulus
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import GAUSSIAN_DISPERSION
from beamdsl._program.program import Answer, Misfit, Program
from beamdsl._runtime.lapack import lapack
from beamdsl._solvers.choice import Settings, solve_program

UNIT_MODULUS = Misfit(spread=1.0, level=1.0, target=1.0)
_SCOUTING = Settings("native", tolerance=1e-2, max_iterations=150)
_CANDIDATES = 4
# Dispersions. A better source may hide among the dimensions that were taken for noise if the best
# is not clean and those are few, or if it is poor.
_CLEAN = 0.04
_POOR = 0.15


def convex_step(white: Whitened, size: int, settings: Settings, start: Complex | None) -> Answer:
    """Minimise the modulus misfit over W ⪰ 0 in the `size` strongest dimensions."""
    program = Program(white.samples[:size], UNIT_MODULUS, np.empty((size, 0), complex))
    return solve_program(program, settings, None if start is None else white.inverse[:size] @ start)


def refined(white: Whitened, start: Complex, size: int, steps: int = 500) -> Found:
    """The local optimum in `size` dimensions that `start` leads to."""
    from beamdsl._methods.blind.refine import refine

    starts = np.zeros((1, size), complex)
    starts[0, : start.size] = start[:size]
    dispersion = refine(white.samples[:size], starts, steps, 1e-8)[0]
    return Found(starts[0], dispersion)


def best_candidate(white: Whitened, factor: Complex) -> Found:
    """Refine the leading eigenvectors of factor·factorᴴ, and keep the best."""
    from beamdsl._methods.blind.refine import refine

    powers, vectors, _ = lapack().zheev(factor @ factor.conj().T)
    count = min(_CANDIDATES, int(np.count_nonzero(powers >= 0.1 * powers[-1])))
    starts = vectors.T[: -count - 1 : -1].copy()
    best = 0 if count == 1 else refine(white.samples[: len(factor)], starts, 60, 1e-4).argmin()
    return refined(white, starts[best], len(factor))


def _roughness(found: Found, count: int) -> float:
    """How much flatter the cost is around this solution than around a clean source."""
    unfitted = found.dispersion * (count / (count - 2 * found.coordinates.size)) ** 2
    return 1 / max(1 - unfitted / GAUSSIAN_DISPERSION, 0.2)


def _worth_more_dimensions(narrow: Found, wide: Found, count: int) -> bool:
    """An F-test. Each dimension adds two real weights, and their errors cost as much again."""
    extra, left = wide.coordinates.size - narrow.coordinates.size, count - 2 * wide.coordinates.size
    if left < 8:
        return False
    gain = left * (narrow.dispersion / wide.dispersion - 1)
    return gain > (4 * extra + 8) * (1 + 16 / left) * _roughness(wide, count)


def _needed_dimensions(wide: Found, least: int, count: int) -> int:
    """Leave off the trailing coordinates that are no larger than their estimation error."""
    error = 4 * wide.dispersion / (count - 2 * wide.coordinates.size) * _roughness(wide, count) ** 2
    worth = np.cumsum(np.abs(wide.coordinates[least - 1 :]) ** 2 - 2.5 * error)
    return least + int(worth.argmax())


def widened(white: Whitened, found: Found, scout: bool = False) -> Found:
    """A better solution in more dimensions, or else `found`.

    The count of signals falls short when there is no noise floor to see, as on a full array.
    """
    size, count = white.samples.shape
    if found.coordinates.size == size or count < 2 * size + 8:
        return found
    wide = refined(white, found.coordinates, size, steps=6)
    if scout:
        scouted = best_candidate(white, convex_step(white, size, _SCOUTING, None).factor)
        if scouted.dispersion < wide.dispersion and is_constant_modulus(white, scouted):
            wide = scouted
    if not _worth_more_dimensions(found, wide, count):
        return found
    wide = refined(white, wide.coordinates, size)
    needed = _needed_dimensions(wide, found.coordinates.size + 1, count)
    return refined(white, wide.coordinates, needed)


def extract(
    white: Whitened, settings: Settings, start: Complex | None = None, floor_seen: bool = False
) -> tuple[Answer, Found]:
    """The convex step's answer, in whitened coordinates, and the source that it leads to.

    Unless a noise floor is known to be there (`floor_seen`), a poor source sends the search on
    into the dimensions that were taken for noise.
    """
    answer = convex_step(white, white.signals, settings, start)
    found = best_candidate(white, answer.factor)
    if len(white.samples) - white.signals <= 3 and found.dispersion > _CLEAN:
        scout = True
    else:
        scout = not floor_seen and (
            found.dispersion > _POOR or not is_constant_modulus(white, found)
        )
    wide = widened(white, found, scout)
    if wide is found:
        return answer, found
    answer = convex_step(white, wide.coordinates.size, settings, start)
    return answer, min(wide, best_candidate(white, answer.factor), key=lambda f: f.dispersion)
