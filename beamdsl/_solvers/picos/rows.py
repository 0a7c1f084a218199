"""The program's linear maps, as real matrices that act on vec(Re Z + Im Z).

That vector has the length of Z, and tr(AZ) is the dot product of A's with Z's.
"""

import numpy as np
from scipy.linalg import qr

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Bounds, Program

_BLOCK_VALUES = 2**21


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
    mean = total_row(samples) / count
    block = max(2 * size**2, _BLOCK_VALUES // size**2)
    rows = np.empty((0, size**2))
    for start in range(0, count, block):
        rows = np.vstack([rows, power_rows(samples[:, start : start + block]) - mean])
        if len(rows) > size**2:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
    goal = np.zeros(len(rows) + 1)
    goal[-1] = np.sqrt(level) * target
    return np.vstack([np.sqrt(spread / count) * rows, np.sqrt(level) * mean]), goal


def bound_rows(bounds: Bounds, basis: Complex) -> Real:
    """Rows that must come to 1, or to at most or at least 1."""
    runs = bounds.columns.reshape(len(basis), bounds.limits.size, -1)[:, bounds.imposed]
    runs = np.einsum("pd,pkg->kdg", basis.conj(), runs, optimize=True)
    grams = runs @ runs.conj().transpose(0, 2, 1) / bounds.limits[bounds.imposed, None, None]
    return (grams.real - grams.imag).reshape(len(grams), -1)  # Column-major, as in PICOS.


def independent(rows: Real) -> Real | None:
    """Of rows that must come to 1, an independent set; `None` if they contradict each other."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all():
        return None
    unit = rows / lengths[:, None]
    triangle, order = qr(unit.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-10)])
    point = np.linalg.lstsq(unit[kept], 1 / lengths[kept])[0]
    return rows[kept] if np.abs(rows @ point - 1).max() < 1e-6 else None
