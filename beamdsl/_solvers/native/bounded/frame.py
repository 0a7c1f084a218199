"""A program with bounds, laid out for the compiled solver in a well-scaled basis."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._program.bounds_grid import imposed_columns
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program, squared_norms

_SIGNS = {"upper": (0.0, math.inf), "lower": (-math.inf, 0.0), "exact": (-math.inf, math.inf)}
# With no objective to go by yet, the bounds get this share of the metric.
_FIRST_SHARE = 1e-3
# No bound has less of the metric than this, so that no direction that it sees is left out.
_LEAST_SHARE = 1e-12


class Imposed(NamedTuple):
    """The imposed bounds, each with the limit 1, in sensor coordinates.

    Bound k covers `runs[k]` columns, and its multiplier lies from `lowest[k]` to `highest[k]`.
    `places` has their places among the limits of all the program's bounds, taken end to end.
    """

    columns: Complex
    runs: NDArray[np.int64]
    lowest: Real
    highest: Real
    places: NDArray[np.intp]


class Frame(NamedTuple):
    """`columns` has the samples, the penalty's columns and the bounds' as its rows, in `basis`.

    Bound k covers the rows from `starts[k]` to `starts[k + 1]`.
    """

    program: Program
    imposed: Imposed
    basis: Complex
    columns: Complex
    starts: NDArray[np.int64]

    def by_bound(self, values: Real) -> Real:
        """Sum values for each column over each bound."""
        return np.add.reduceat(values, self.starts[:-1])


def gather(program: Program) -> Imposed:
    parts, places, kinds, counts, earlier = [], [], [], [], 0
    for bounds in program.bounds:
        columns, run = imposed_columns(bounds)
        parts.append(columns)
        places.append(np.arange(earlier, earlier + bounds.limits.size)[bounds.imposed])
        kinds.append((run, *_SIGNS[bounds.sense]))
        counts.append(places[-1].size)
        earlier += bounds.limits.size
    runs, lowest, highest = np.array(kinds).T.repeat(counts, axis=1)
    all_columns = np.concatenate(parts, axis=1)
    return Imposed(all_columns, runs.astype(np.int64), lowest, highest, np.concatenate(places))


def lay_out(program: Program, imposed: Imposed, basis: Complex) -> Frame:
    parts = program.samples, program.penalty, imposed.columns
    columns = np.empty((sum(part.shape[1] for part in parts), basis.shape[1]), complex)
    change, last = basis.conj(), 0
    for part in parts:
        first, last = last, last + part.shape[1]
        np.dot(part.T, change, out=columns[first:last])
    starts = np.concatenate([[first], imposed.runs]).cumsum()
    return Frame(program, imposed, basis, columns, starts)


def first_basis(program: Program, imposed: Imposed) -> Complex:
    """Newton's steps do not depend on the basis, so the objective's own will do if it is whole."""
    basis, _ = condition(program)
    allowed = len(basis) if program.basis is None else program.basis.shape[1]
    if basis.shape[1] == allowed > program.anchored:
        return basis
    return _with_bounds(program, imposed, 0.0, program.misfit.target, _FIRST_SHARE)


def later_basis(frame: Frame, powers: Real, slopes: Real, size: float) -> Complex:
    """A basis for the program as it looks from a point with this objective, powers and slopes."""
    program, imposed = frame.program, frame.imposed
    # A bound weighs by its multiplier, or by its share of the objective if that is more.
    shares = size / imposed.runs.size / np.maximum(frame.by_bound(powers), 1)
    weights = np.abs(slopes[frame.starts[0] :]) + shares.repeat(imposed.runs)
    power = float(powers[: program.samples.shape[1]].mean())
    return _with_bounds(program, imposed, weights, power, _LEAST_SHARE)


def _with_bounds(
    program: Program, imposed: Imposed, weights: Real | float, power: float, least_share: float
) -> Complex:
    lengths = squared_norms(imposed.columns)
    curvature = 2 * program.misfit.spread * max(power, program.misfit.target)
    total = curvature * squared_norms(program.samples).mean() + squared_norms(program.penalty).sum()
    least = least_share * (total + np.sum(weights * lengths) or 1.0) / lengths.size
    weights = np.maximum(weights, least / np.where(lengths > 0, lengths, 1))
    metric = np.hstack([program.penalty, imposed.columns * np.sqrt(weights)])
    basis, _ = condition(program, metric, power)
    # A coordinate that nothing sees keeps every matrix from being empty.
    return basis if basis.shape[1] > program.anchored else np.pad(basis, ((0, 0), (1, 0)))
