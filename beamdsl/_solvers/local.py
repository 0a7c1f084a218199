"""A local search in w itself, for programs whose relaxation leaves no single weight vector."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.frame import Frame, real_equalities
from beamdsl._program.functions import Function
from beamdsl._program.lifting import as_functions
from beamdsl._program.program import Program

_MOST_STEPS = 300
_PRECISION = 1e-9  # Of the objective, in units of its size.
_ROUNDED_TIP = 1e-7  # A norm has no slope at 0, so it is rounded there by this share of its rows.
_MOST_PROJECTIONS = 30  # Gauss-Newton converges in a few steps, or not at all.
_MET = 1e-13  # Rounding error, in a condition whose parts are near 1.


class _SmoothNorms(NamedTuple):
    rows: Real
    weights: Real
    power: int
    reduce: str | None
    tip: Real


class _Smooth(NamedTuple):
    """A `Function` on the point [t; 1; ceilings], with real rows."""

    linear: Real
    norms: list[_SmoothNorms]

    def at(self, point: Real) -> tuple[Real, Real]:
        """The values, and their gradients."""
        values, slopes = self.linear @ point, self.linear.copy()
        for rows, weights, power, reduce, tip in self.norms:
            width = rows.shape[2]
            parts = (rows.reshape(-1, width) @ point[:width]).reshape(len(rows), -1)
            sizes = (parts**2).sum(axis=1)
            gradients = 2 * (parts[:, None] @ rows)[:, 0]
            if power == 1:
                sizes = np.sqrt(sizes + tip)
                gradients /= 2 * sizes[:, None]
            if reduce:
                sizes, gradients = sizes.sum(), gradients.sum(axis=0)
            values = values + weights * sizes
            slopes[:, :width] += weights[:, None] * gradients
        return values, slopes


class LocalSearch:
    """Sequential quadratic programming in a frame. A maximum becomes a ceiling on its entries."""

    def __init__(self, program: Program, frame: Frame, like: Complex) -> None:
        """The functions are scaled for weights that are `like` these."""
        terms, conditions = as_functions(program)
        held = real_equalities(program)
        conditions = [each.on_grid() for each in conditions if not any(each is h for h in held)]
        terms = [each.on_grid() for each in terms]
        self._program, self.frame = program, frame
        self._free = frame.matrix.shape[1] - 1
        maxima = sum(n.reduce == "max" for each in terms + conditions for n in each.norms)
        self._width = self._free + 1 + maxima
        self._like = np.append(frame.nearest(like[:, None])[:, 0], 1)
        self._ceilings: list[_Smooth] = []
        self._terms = [self._smooth(term, frame.size) for term in terms]
        smooth = [(each.is_equality, self._smooth(each, None)) for each in conditions]
        self._equalities = [each for is_equality, each in smooth if is_equality]
        self._inequalities = [each for is_equality, each in smooth if not is_equality]
        self._inequalities += self._ceilings
        rows = frame.matrix[: len(program.samples)]
        self._outputs = program.samples.T @ rows.conj() if program.misfit.spread else None

    def _smooth(self, function: Function, unit: float | None) -> _Smooth:
        """The function in `unit`s, or in those of its largest part."""
        linear = np.zeros((len(function.linear), self._width))
        linear[:, : self._free + 1] = (function.linear @ self.frame.matrix).real
        sizes = np.maximum(
            np.abs(function.linear[:, -1]), np.abs(linear[:, : self._free + 1] @ self._like)
        )
        norms = []
        for each in function.norms:
            rows = self.frame.real_rows(each.rows)
            tip = (_ROUNDED_TIP * np.linalg.norm(rows, axis=(1, 2))) ** 2 + np.finfo(float).tiny
            usual = np.linalg.norm(rows @ self._like, axis=1).max() ** each.power or 1.0
            if not function.linear[:, -1].all():
                sizes = np.maximum(sizes, np.abs(each.weights) * usual)
            if each.reduce != "max":
                norms.append(_SmoothNorms(rows, each.weights, each.power, each.reduce, tip))
                continue
            place = self._free + 1 + len(self._ceilings)
            linear[:, place] = each.weights * usual
            ceiling = -np.tile(np.eye(self._width)[place], (len(rows), 1))
            entries = _SmoothNorms(rows, np.array([1 / usual]), each.power, None, tip)
            self._ceilings.append(_Smooth(ceiling, [entries]))
        if not function.norms:
            sizes = np.maximum(sizes, self.frame.sizes(function.linear[:, None]))
        units = np.where(sizes, sizes, 1.0) if unit is None else np.array([unit])
        scaled = [each._replace(weights=each.weights / units) for each in norms]
        return _Smooth(linear / units[:, None], scaled)

    def _stacked(self, functions: list[_Smooth], variables: Real) -> tuple[Real, Real]:
        point = np.insert(variables, self._free, 1.0)
        parts = [(np.empty(0), np.empty((0, self._width))), *(f.at(point) for f in functions)]
        values, slopes = map(np.concatenate, zip(*parts, strict=True))
        return values, np.delete(slopes, self._free, axis=1)

    def _objective(self, variables: Real) -> tuple[float, Real]:
        values, slopes = self._stacked(self._terms, variables)
        value, slope = float(values.sum()), slopes.sum(axis=0)
        if self._outputs is not None:
            output = self._outputs @ np.append(variables[: self._free], 1)
            powers, emphasis = output.real**2 + output.imag**2, self._program.sample_weights
            value += self._program.misfit.value(powers, emphasis) / self.frame.size
            pull = self._program.misfit.slope(powers, emphasis) * output.conj()
            slope[: self._free] += 2 * (pull @ self._outputs).real[:-1] / self.frame.size
        return value, slope

    def _variables(self, weights: Complex) -> Real:
        variables = np.zeros(self._width - 1)
        variables[: self._free] = self.frame.nearest(weights[:, None])[:, 0]
        for place, ceiling in enumerate(self._ceilings, self._free):
            variables[place] = self._stacked([ceiling], variables)[0].max()
        return variables

    def _projected(self, variables: Real) -> Real:
        for _ in range(_MOST_PROJECTIONS):
            errors, slopes = self._stacked(self._equalities, variables)
            excesses, more = self._stacked(self._inequalities, variables)
            errors = np.append(errors, excesses[excesses > 0])
            if not np.abs(errors).max(initial=0) > _MET:
                break
            slopes = np.vstack([slopes, more[excesses > 0]])
            variables = variables - np.linalg.lstsq(slopes, errors, rcond=_ROUNDED_TIP)[0]
        return variables

    def projected(self, weights: Complex) -> Complex:
        """Weights near these that meet the conditions, if Gauss-Newton steps find any."""
        return self.frame.weights(self._projected(self._variables(weights))[: self._free])

    def refined(self, weights: Complex) -> Complex:
        """The local optimum that these weights lead to. It may still miss a condition."""
        from scipy.optimize import minimize

        variables = self._variables(weights)
        if not variables.size:
            return self.frame.weights(variables)
        # SLSQP needs the equalities to be independent, and takes any others as two inequalities.
        slopes = self._stacked(self._equalities, variables)[1]
        is_regular = not slopes.size or np.linalg.matrix_rank(slopes, _ROUNDED_TIP) == len(slopes)
        parts = [
            ("ineq", -1, self._inequalities),
            ("eq" if is_regular else "ineq", 1, self._equalities),
        ]
        parts += [] if is_regular else [("ineq", -1, self._equalities)]
        constraints = [
            {
                "type": kind,
                "fun": lambda v, sign=sign, of=of: sign * self._stacked(of, v)[0],
                "jac": lambda v, sign=sign, of=of: sign * self._stacked(of, v)[1],
            }
            for kind, sign, of in parts
            if of
        ]
        options = {"maxiter": _MOST_STEPS, "ftol": _PRECISION}
        with np.errstate(all="ignore"):  # A start that runs away is judged, and dropped, later.
            found = minimize(
                self._objective,
                variables,
                jac=True,
                method="SLSQP",
                constraints=constraints,
                options=options,
            ).x
            if not all(np.isfinite(self._stacked(of, found)[1]).all() for _, _, of in parts):
                return weights
            return self.frame.weights(self._projected(found)[: self._free])
