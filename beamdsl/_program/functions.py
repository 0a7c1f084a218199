"""Functions of the weights, as plain numbers: what an expression in w lowers to.

Anything affine in w and its conjugate is a set of rows, to be multiplied by [w; w̄; 1].
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real

# Where a linear part cancels to 0, a miss is measured against this share of its largest size.
_CANCELLED_SHARE = 1e-3


def extended(weights: Complex) -> Complex:
    return np.concatenate([weights, weights.conj(), [1]])


def rows_of(matrix: NDArray[Any], constants: Any = 0) -> Complex:
    """The rows that give matrix·w + constants."""
    size = matrix.shape[-1]
    rows = np.zeros((*matrix.shape[:-1], 2 * size + 1), complex)
    rows[..., :size], rows[..., -1] = matrix, constants
    return rows


def merged(rows: NDArray[Any]) -> NDArray[Any]:
    """Runs of rows, as one matrix."""
    return rows.reshape(-1, rows.shape[-1])


def conjugated(rows: Complex) -> Complex:
    size = rows.shape[-1] // 2
    return np.concatenate([rows[..., size:-1], rows[..., :size], rows[..., -1:]], axis=-1).conj()


def analytic(rows: Complex) -> tuple[Complex, Complex] | None:
    """A and c, if the rows give A·w + c or its conjugate; `None` if they mix w with w̄."""
    size = rows.shape[-1] // 2
    if not rows[..., size:-1].any():
        return rows[..., :size], rows[..., -1]
    return None if rows[..., :size].any() else (rows[..., size:-1].conj(), rows[..., -1].conj())


def same_real_part(rows: Complex) -> tuple[Complex, Real]:
    """A and c, for which A·w + c has the real part that the rows give."""
    size = rows.shape[-1] // 2
    return rows[..., :size] + rows[..., size:-1].conj(), rows[..., -1].real


class Norms(NamedTuple):
    """weights · ‖rows[k]·[w; w̄; 1]‖^power: for each k, or summed or maximised over k."""

    rows: Complex
    weights: Real
    power: int
    reduce: Literal["sum", "max"] | None = None
    imposed: Any = slice(None)  # Of a maximum over a continuum, the rows that go to a solver.

    def entries(self, point: Complex) -> Real:
        return np.linalg.norm(self.rows @ point, axis=1) ** self.power

    def values(self, point: Complex) -> Real:
        entries = self.entries(point)
        if self.reduce:
            entries = entries.sum() if self.reduce == "sum" else entries.max()
        return self.weights * entries


class Function(NamedTuple):
    """K values, each a linear part plus norms. A term has one, which is minimised.

    A condition holds where each is at most 0, or is 0 if it is an equality. The linear part is
    real, but for an equality with no norms.
    """

    name: str
    linear: Complex
    norms: tuple[Norms, ...] = ()
    is_equality: bool = False
    imposed: Any = slice(None)  # Over a continuum, the values that go to a solver.

    def values(self, weights: Complex) -> Real:
        point = extended(weights)
        linear = self.linear @ point
        if self.is_equality and not self.norms:
            return np.abs(linear)
        return linear.real + sum(norms.values(point) for norms in self.norms)

    def misses(self, weights: Complex) -> Real:
        """How far each value is on the wrong side of 0, as a share of the largest part of it."""
        point = extended(weights)
        slopes = self.linear[:, :-1]
        sizes = np.maximum(np.abs(self.linear[:, -1]), np.abs(slopes @ point[:-1]))
        sizes = np.maximum(
            sizes, _CANCELLED_SHARE * np.linalg.norm(slopes, axis=1) * np.linalg.norm(weights)
        )
        for norms in self.norms:
            sizes = np.maximum(sizes, np.abs(norms.values(point)))
        values = self.values(weights)
        return (np.abs(values) if self.is_equality else values) / (sizes + np.finfo(float).tiny)

    def is_continuum(self) -> bool:
        return not isinstance(self.imposed, slice)

    def is_convex(self) -> bool:
        if self.is_equality:
            return not self.norms
        return all((norms.weights >= 0).all() for norms in self.norms)

    def ignores_phase(self) -> bool:
        forms = [analytic(norms.rows) for norms in self.norms]
        return not self.linear[:, :-1].any() and all(
            f is not None and not f[1].any() for f in forms
        )

    def on_grid(self) -> "Function":
        """The part of it that goes to a solver."""

        def chosen(values: Any) -> Any:
            return values[self.imposed] if len(values) == len(self.linear) else values

        norms = tuple(
            Norms(
                each.rows[each.imposed] if each.reduce else chosen(each.rows),
                chosen(each.weights),
                *each[2:4],
            )
            for each in self.norms
        )
        return Function(self.name, self.linear[self.imposed], norms, self.is_equality)

    def mapped(self, change: Any) -> "Function":
        """With `change` applied to every set of rows."""
        norms = tuple(each._replace(rows=change(each.rows)) for each in self.norms)
        return self._replace(linear=change(self.linear), norms=norms)


def norm_term(name: str, rows: Complex, weight: float = 1.0, constant: float = 0.0) -> Function:
    """weight·‖rows·[w; w̄; 1]‖² + constant."""
    linear = rows_of(np.zeros((1, rows.shape[-1] // 2)), constant)
    return Function(name, linear, (Norms(rows[None], np.array([weight]), 2),))
