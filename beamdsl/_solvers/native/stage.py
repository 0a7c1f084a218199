"""One call of the compiled loop, from and to sensor coordinates."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program
from beamdsl._runtime.lapack import lapack
from beamdsl._solvers.native.loop import minimise

_NO_OFFSETS = np.empty(0)
# A start with less of the gain, which should be 1, was made for other constraints.
_LEAST_GAIN = 1e-6


class Progress(NamedTuple):
    """A factor of W and its objective; a dual point and the bound that it proves."""

    factor: Complex
    objective: float
    mean_power: float
    dual: Real
    bound: float
    steps: int
    floor: float

    def gap(self, program: Program) -> float:
        size = max(self.objective + program.misfit.constant, self.floor)
        return max(self.objective - self.bound, 0.0) / size


def _coordinates(basis: Complex, vectors: Complex) -> Complex:
    """Of the vectors in the basis, by least squares, a row for each."""
    if len(basis) == basis.shape[1]:
        return lapack().zgesv(basis, vectors)[2].T
    return lapack().zgels(basis, vectors)[1][: basis.shape[1]].T


def start_rows(program: Program, basis: Complex, start: Complex | None) -> Complex:
    """The start in the basis, a row for each column. Only the first row has any gain."""
    size = basis.shape[1]
    if start is not None and start.size and size:
        if not program.anchored:
            return np.ascontiguousarray(_coordinates(basis, start))
        gains = program.gain(start)
        if (length := np.linalg.norm(gains)) > _LEAST_GAIN:
            # A reflection of the columns keeps W, and gathers all the gain into the first.
            mirror = gains.conj() / length
            mirror[0] += np.exp(1j * np.angle(mirror[0]))
            start = start - np.outer(start @ mirror, mirror.conj() / abs(mirror[0]))
            start[:, 0] /= program.gain(start[:, 0])
            start[:, 0] -= basis[:, -1]
            rows = np.zeros((start.shape[1], size), complex)
            if size > 1:
                rows[:, :-1] = _coordinates(basis[:, :-1], start)
            rows[0, -1] = 1
            return rows
    rows = np.zeros((int(program.anchored), size), complex)
    if program.anchored:
        rows[0, -1] = 1
    return rows


def run_stage(
    program: Program,
    start: Complex | None,
    tolerance: float,
    max_steps: int,
    offsets: Real = _NO_OFFSETS,
) -> Progress:
    """Minimise misfit(z + offsets) + penalty. Values leave out the misfit's constant."""
    basis, weight = condition(program)
    floor = program.negligible()
    if not basis.size:  # The constraints null all that there is, so W = 0 is all that is left.
        _, level, target, _ = program.misfit
        count, value = program.samples.shape[1], level * target**2
        return Progress(
            basis, value, 0.0, np.full(count, -2 * level * target / count), value, 0, floor
        )
    samples = program.samples.view()
    samples.setflags(write=False)  # Numba would compile anew for each kind of array.
    rows, dual, bound, objective, mean_power, steps = minimise(
        samples,
        program.penalty,
        basis.T.copy(),
        weight,
        tuple(program.misfit),
        int(program.anchored),
        start_rows(program, basis, start),
        offsets,
        tolerance,
        floor,
        max_steps,
    )
    return Progress(basis.dot(rows.T), objective, mean_power, dual, bound, steps, floor)
