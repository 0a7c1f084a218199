"""Real coordinates for the weights, which hold every equality and in which sizes are near 1."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._errors import InfeasibleError
from beamdsl._program.covariance import ROUNDING, covariance_root
from beamdsl._program.functions import Function, extended, merged, rows_of, same_real_part
from beamdsl._program.lifting import as_functions
from beamdsl._program.program import Program

_DEPENDENT = 1e-11  # Rows of length 1 that span less than this are rounding error.
_CANCELLED_SHARE = 1e-5  # Rounding error is then 1e-11 of the size, below solvers' tolerances.
_INCONSISTENT = 1e-8  # Equalities that least squares misses by this share contradict each other.
# Nulling can lower an objective without end. Solvers cope with one that is this far below its
# unit, and are run again in a better unit otherwise.
_DEEPEST_GUESS = 1e-8
_RIDGE_SHARE = 0.5  # With it, nulling at most doubles the length of the guess.
_MOST_RIDGES = 3  # Each pass can lower the guess by orders of magnitude, and sets the next ridge.


class Frame(NamedTuple):
    """[w; w̄; 1] = matrix·[t; 1], for any real t. The objective is about `size`."""

    matrix: Complex
    size: float

    def weights(self, point: Real) -> Complex:
        rows = self.matrix[: len(self.matrix) // 2]
        return rows[:, :-1] @ point + rows[:, -1]

    def nearest(self, weights: Complex) -> Real:
        """The t whose weights are nearest to each column of these."""
        rows = self.matrix[: len(weights)]
        steps: Any = np.linalg.lstsq(_parts(rows[:, :-1]), _parts(weights - rows[:, -1:]))[0]
        return steps

    def sizes(self, rows: Complex) -> Real:
        """Of each set of rows (K, G, ·). Those that the equalities cancel keep a size, so that
        dividing by it does not blow up their rounding error."""
        cancelled = _CANCELLED_SHARE * np.linalg.norm(
            np.abs(rows) @ np.abs(self.matrix), axis=(1, 2)
        )
        return np.maximum(np.linalg.norm(rows @ self.matrix, axis=(1, 2)), cancelled)

    def real_rows(self, rows: Complex) -> Real:
        """Rows (K, G, ·) on [t; 1] that give the same norms, with G no larger than it need be."""
        mapped = rows @ self.matrix
        stacked = np.concatenate([mapped.real, mapped.imag], axis=1)
        is_tall = stacked.shape[1] > stacked.shape[2]
        return np.asarray(np.linalg.qr(stacked, mode="r")) if is_tall else stacked


def _parts(matrix: Complex) -> Real:
    return np.concatenate([matrix.real, matrix.imag])


def _on_coordinates(directions: Complex, origin: Complex) -> Complex:
    rows = np.column_stack([directions, origin])
    return np.vstack([rows, rows.conj(), np.eye(rows.shape[1])[-1]])


def real_equalities(program: Program) -> list[Function]:
    """Those that mix w with its conjugate, and so are not in the program's basis."""
    return [each for each in program.conditions if each.is_equality and not each.norms]


def _allowed(program: Program) -> tuple[Complex, Complex]:
    """Orthonormal real directions, and the shortest weights, that meet the equalities."""
    count = len(program.samples)
    basis = np.eye(count, dtype=complex) if program.basis is None else program.basis
    origin = basis[:, -1] if program.anchored else np.zeros(count, complex)
    free = basis[:, :-1] if program.anchored else basis
    directions = np.hstack([free, 1j * free])
    if equalities := real_equalities(program):
        rows = np.vstack([each.linear for each in equalities])
        rows = rows / (np.linalg.norm(rows[:, :-1], axis=1, keepdims=True) + np.finfo(float).tiny)
        system = _parts(rows @ _on_coordinates(directions, origin))
        left, spread, right = np.linalg.svd(system[:, :-1])
        rank = np.count_nonzero(spread > _DEPENDENT)
        step = -right[:rank].T @ (system[:, -1] @ left[:, :rank] / spread[:rank])
        size = np.abs(rows[:, -1]).max() + np.linalg.norm(origin)
        is_zero = not size and rank == directions.shape[1]
        if is_zero or np.abs(system @ np.append(step, 1)).max() > _INCONSISTENT * size:
            names = [repr(each.source) for each in program.equalities]
            names += [each.name for each in equalities]
            raise InfeasibleError(
                f"No weights{' but w = 0' if is_zero else ''} can meet "
                f"{' and '.join(dict.fromkeys(names))}. Remove one of these equalities."
            )
        origin, directions = origin + directions @ step, directions @ right[rank:].T
        # Weights that were asked to be real then are, to the last bit.
        for part in (np.real, np.imag):
            is_fixed = np.linalg.norm(part(directions), axis=1) < _DEPENDENT
            part(directions)[is_fixed] = 0
            part(origin)[is_fixed & (np.abs(part(origin)) < _DEPENDENT * size)] = 0
    return directions, origin


def _pulls(function: Function, with_ceilings: bool = False) -> Iterator[tuple[Complex, float]]:
    """For each part of a function: the direction and length of weights that match its constant.

    A norm that is only bounded from above asks for no length, but with `with_ceilings` it counts.
    """
    slopes, constants = same_real_part(function.linear)
    parts = [(slopes[:, None], constants)]
    for rows, weights, power, *_ in function.norms:
        goals = np.linalg.norm(rows[..., -1], axis=1)
        if weights.any() and (with_ceilings or function.is_equality or weights.min() < 0):
            goals = goals + (np.abs(constants).max() / np.abs(weights).max()) ** (1 / power)
        parts.append((same_real_part(rows)[0], goals))
    for rows, goals in parts:
        lengths = np.linalg.norm(rows, axis=2).max(axis=1)
        needed = np.abs(goals) / np.where(lengths, lengths, np.inf)
        if needed.any():
            row = rows[needed.argmax() % len(rows)]
            row = row[np.linalg.norm(row, axis=1).argmax()]
            yield row.conj() / np.linalg.norm(row), float(needed.max())


def typical_weights(program: Program) -> Complex:
    """A guess that has the size of the answer: what the constraints force, or else allow."""
    terms, conditions = as_functions(program)
    count = len(program.samples)
    zero, spread = np.zeros(count, complex), np.exp(1j * np.arange(count) ** 2) / np.sqrt(count)
    origin = _allowed(program)[1]
    forced = [each for each in conditions if each.misses(zero).max() > 0]
    pulls = [pull for each in forced for pull in _pulls(each)]
    if program.has_spare:  # Its weight was chosen as the length of the others.
        heard = [np.append(each[:-1], 0) for each, _ in sorted(pulls, key=lambda pull: -pull[1])]
        direction = next(each for each in [*heard, np.append(spread[:-1], 0)] if each.any())
        return origin + direction * abs(origin[-1]) / np.linalg.norm(direction)
    if origin.any():
        pulls.append((origin / np.linalg.norm(origin), float(np.linalg.norm(origin))))
    if program.misfit.target:
        power = np.vdot(program.samples, program.samples).real / program.samples.size
        pulls.append((spread, float(np.sqrt(program.misfit.target / power))))
    if not pulls:
        wishes = [pull for each in terms for pull in _pulls(each)]
        slope = np.linalg.norm(sum(same_real_part(each.linear)[0] for each in terms))
        if slope and program.penalty.any():
            wishes.append((spread, float(slope * count / np.linalg.norm(program.penalty) ** 2)))
        limits = [pull for each in conditions for pull in _pulls(each, with_ceilings=True)]
        pulls = wishes or sorted(limits, key=lambda pull: pull[1])[:1] or [(spread, 1.0)]
    direction, length = max(pulls, key=lambda pull: pull[1])
    return direction * length


def objective_size(
    program: Program, weights: Complex, share: float, own_share: float = 1.0
) -> float:
    """What the objective's parts come to, signs aside, for weights as long as these.

    Each is at least `share` of what a direction gives on average, and `own_share` of its value.
    """
    length = np.linalg.norm(weights) / np.sqrt(weights.size)
    point, total = extended(weights), 0.0
    for term in as_functions(program)[0]:
        total += max(
            own_share * abs(term.linear[0] @ point),
            share * length * np.linalg.norm(term.linear[0, :-1]),
        )
        for norms in term.norms:
            usual = np.linalg.norm(norms.rows[..., :-1], axis=(1, 2)).max() * length
            total += max(
                own_share * norms.values(point)[0],
                norms.weights[0] * (share * usual) ** norms.power,
            )
    return float(total)


def _curvature_rows(program: Program, weights: Complex, size: float) -> Complex:
    """Rows whose norm is 1 for a step that changes the objective by about `size`."""
    parts = [np.empty((0, 2 * weights.size + 1), complex)]
    if program.misfit.spread:
        power = max(program.misfit.target, program.powers_at(weights[:, None]).mean())
        root = np.sqrt(4 * program.misfit.spread * power / size) * covariance_root(program.samples)
        parts.append(rows_of(root.conj().T))
    return np.vstack([*parts, *term_rows(as_functions(program)[0], size)])


def term_rows(terms: Iterable[Function], size: float) -> Iterator[Complex]:
    """For each norm in the terms: rows whose norm is 1 where it comes to about `size`."""
    for term in terms:
        for rows, weight, power, reduce, _ in term.on_grid().norms:
            count = len(rows) if reduce == "max" else 1
            yield merged(rows) / ((size / weight[0]) ** (1 / power) * np.sqrt(count))


def _seen(program: Program, directions: Complex) -> Complex:
    """Without the directions that change nothing, which would leave a solver's steps undefined."""
    if program.extensions:
        return directions
    matrix = _on_coordinates(directions, 0 * directions[:, 0])[:, :-1]
    terms, conditions = as_functions(program)
    blocks = [rows_of(covariance_root(program.samples).conj().T)] if program.misfit.spread else []
    for function in [each.on_grid() for each in terms + conditions]:
        blocks += [function.linear, *(merged(norms.rows) for norms in function.norms)]
    scaled = [rows / np.abs(rows[:, :-1]).max() for rows in blocks if rows[:, :-1].any()]
    if not scaled:
        return directions[:, :0]
    _, spread, right = np.linalg.svd(_parts(np.vstack(scaled) @ matrix), full_matrices=False)
    seen = spread > ROUNDING * max(spread[0], 1)
    return directions if seen.sum() == directions.shape[1] else directions @ right[seen].T


def make_frame(program: Program, weights: Complex | None = None) -> Frame:
    """Coordinates that suit weights like these; without any, the best guess at the answer."""
    directions, origin = _allowed(program)
    if directions.size:
        directions = _seen(program, directions)
    if weights is None or not weights.any():
        weights = typical_weights(program)
        weights = _quietened(program, directions, weights)
    size = _size(program, weights, _DEEPEST_GUESS**0.5)
    curvature = _parts(
        _curvature_rows(program, weights, size) @ _on_coordinates(directions, origin)
    )
    ridge = np.eye(directions.shape[1], directions.shape[1] + 1) / np.linalg.norm(weights)
    triangle = np.asarray(np.linalg.qr(np.vstack([curvature, ridge]), mode="r"))[: len(ridge)]
    whitening = np.linalg.inv(triangle[:, :-1]).astype(float)
    directions = directions.real @ whitening + 1j * (directions.imag @ whitening)
    # From the least-squares optimum, the answer is a short step in these coordinates.
    return Frame(_on_coordinates(directions, origin - directions @ triangle[:, -1]), size)


def _size(program: Program, weights: Complex, share: float) -> float:
    misfit = program.misfit.value(program.powers_at(weights[:, None]), program.sample_weights)
    return max(misfit + objective_size(program, weights, share), program.negligible()) or 1.0


def _quietened(program: Program, directions: Complex, weights: Complex) -> Complex:
    """The weights with the interferers nulled, as the answer will have them."""
    rows = _curvature_rows(program, weights, _size(program, weights, 1.0))
    along = (weights.conj() @ directions).real / np.linalg.norm(weights)
    across = directions - np.outer(weights, along / np.linalg.norm(weights))
    system = _parts(rows @ _on_coordinates(across, weights))
    # The ridge keeps the weights within a few times their length.
    ridge = _RIDGE_SHARE * np.linalg.norm(system[:, -1]) / np.linalg.norm(weights)
    for _ in range(_MOST_RIDGES):
        damped = np.vstack([system, ridge * np.eye(across.shape[1], across.shape[1] + 1)])
        step = -np.linalg.lstsq(damped[:, :-1], damped[:, -1])[0]
        ridge = _RIDGE_SHARE * np.linalg.norm(damped @ np.append(step, 1)) / np.linalg.norm(weights)
    return weights + across @ step
