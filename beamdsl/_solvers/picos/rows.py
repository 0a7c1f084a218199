"""The program's linear maps, as real matrices that act on vec(Re Z + Im Z).

That vector has the length of Z, and tr(AZ) is the dot product of A's with Z's.
"""

import numpy as np
from scipy.linalg import qr

from beamdsl._checks import Complex, Real
from beamdsl._program.bounds_grid import columns_at, imposed_indices
from beamdsl._program.program import Bounds, Program

_BLOCK_VALUES = 2**21
_DEPENDENT = 1e-10  # A row of length 1 that adds less than this to the others repeats them.
_CONSISTENT = 1e-6  # What a repeated row may disagree by: the default tolerance.


def power_rows(columns: Complex) -> Real:
    """One row for each column c, which gives cᴴZc."""
    outer = columns.T[:, None, :] * columns.T.conj()[:, :, None]  # Column-major, as in PICOS.
    return (outer.real + outer.imag).reshape(columns.shape[1], len(columns) ** 2)


def total_row(columns: Complex) -> Real:
    """The row that gives the sum of cᴴZc."""
    gram = columns @ columns.conj().T
    return (gram.real + gram.imag).reshape(1, -1, order="F")


def misfit_rows(program: Program, basis: Complex) -> tuple[Real, Real]:
    """A and b for which the misfit, less its constant, is ‖Aζ − b‖². A has under d² + 2 rows."""
    spread, level, target, _ = program.misfit
    samples = basis.conj().T @ program.samples
    size, count = samples.shape
    shares = np.ones(count) if program.sample_weights is None else program.sample_weights
    mean = total_row(samples * np.sqrt(shares)) / count
    block = max(2 * size**2, _BLOCK_VALUES // size**2)
    rows = np.empty((0, size**2))
    for start in range(0, count, block):
        part = slice(start, start + block)
        rows = np.vstack(
            [rows, np.sqrt(shares[part, None]) * (power_rows(samples[:, part]) - mean)]
        )
        if len(rows) > size**2:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
    goal = np.zeros(len(rows) + 1)
    goal[-1] = np.sqrt(level) * target
    return np.vstack([np.sqrt(spread / count) * rows, np.sqrt(level) * mean]), goal


def run_rows(runs: Complex, basis: Complex) -> Real:
    """For each of K runs of columns (P, K, G), the row that gives the sum of cᴴWc."""
    runs = np.tensordot(basis.conj(), runs, (0, 0)).transpose(1, 0, 2)
    grams = runs @ runs.conj().transpose(0, 2, 1)
    return (grams.real - grams.imag).reshape(len(grams), -1)  # Column-major, as in PICOS.


def bound_rows(bounds: Bounds, basis: Complex) -> Real:
    """Rows that must come to 1, or to at most or at least 1."""
    return (
        run_rows(columns_at(bounds, imposed_indices(bounds)), basis)
        / bounds.limits[bounds.imposed, None]
    )


def independent(rows: Real) -> Real | None:
    """Of rows that must come to 1, an independent set; `None` if they contradict each other."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all():
        return None
    unit = rows / lengths[:, None]
    triangle, order = qr(unit.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)])
    point = np.linalg.lstsq(unit[kept], 1 / lengths[kept])[0]
    return rows[kept] if np.abs(rows @ point - 1).max() < _CONSISTENT else None
