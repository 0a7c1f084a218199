"""Between functions of w and the parts of a program that are linear in W = wwᴴ."""

import operator
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.bounds_grid import peaks, with_peaks
from beamdsl._program.covariance import covariance_root
from beamdsl._program.functions import Function, Norms, analytic, extended, norm_term, rows_of
from beamdsl._program.program import Bounds, Program


def _columns(function: Function) -> Complex | None:
    """Of shape (P, K, G), if the function is a constant plus norms of a linear map of w."""
    if len(function.norms) != 1 or function.norms[0].reduce or function.linear[:, :-1].any():
        return None
    form = analytic(function.norms[0].rows)
    return None if form is None or form[1].any() else form[0].conj().transpose(2, 0, 1)


def _with_one_norm(function: Function) -> Function:
    """Several sums of squares with weights of one sign are one sum of squares."""
    norms = function.norms
    if len(norms) < 2 or any(each.power != 2 or each.reduce for each in norms):
        return function
    signs = np.sign(np.concatenate([each.weights for each in norms]))
    if abs(signs.sum()) < signs.size:
        return function
    parts = []
    for each in norms:
        if (form := analytic(each.rows)) is None:
            return function
        rows = rows_of(*form) * np.sqrt(np.abs(each.weights))[:, None, None]
        parts.append(np.broadcast_to(rows, (len(function.linear), *rows.shape[1:])))
    return function._replace(norms=(Norms(np.concatenate(parts, axis=1), signs[:1], 2),))


def _as_penalty(term: Function) -> Complex | None:
    columns = _columns(term)
    if columns is None or term.norms[0].power != 2 or term.linear[0, -1].real < 0:
        return None
    columns = np.sqrt(term.norms[0].weights) * columns[:, 0]
    if columns.shape[1] <= len(columns):
        return columns
    return np.sqrt(columns.shape[1]) * covariance_root(columns)


def _as_bounds(condition: Function) -> Bounds | None:
    columns = _columns(condition)
    if columns is None:
        return None
    _, weights, power, *_ = condition.norms[0]
    limits = (-condition.linear[:, -1].real / weights) ** (2 / power)
    columns = np.broadcast_to(columns, (len(columns), limits.size, columns.shape[2]))
    sense: Any = "exact" if condition.is_equality else "upper" if weights[0] > 0 else "lower"
    flat = np.ascontiguousarray(columns.reshape(len(columns), -1))
    return Bounds(condition.name, flat, limits, sense, condition.imposed)


def absorbed(program: Program) -> Program:
    """With each function that is a penalty or a bound written as one, as a named spec's is."""
    penalties, bounds, terms, conditions = [program.penalty], list(program.bounds), [], []
    constant = program.misfit.constant
    for term in program.terms:
        if (penalty := _as_penalty(_with_one_norm(term))) is not None:
            penalties.append(penalty)
        elif term.norms or term.linear[:, :-1].any() or term.linear[0, -1].real < 0:
            terms.append(term)
            continue
        constant += float(term.linear[0, -1].real)
    for condition in program.conditions:
        if (bound := _as_bounds(_with_one_norm(condition))) is None:
            conditions.append(condition)
        else:
            bounds.append(bound)
    return program._replace(
        misfit=program.misfit._replace(constant=constant),
        penalty=np.ascontiguousarray(np.hstack(penalties)),
        bounds=tuple(bounds),
        terms=tuple(terms),
        conditions=tuple(conditions),
    )


def as_functions(program: Program) -> tuple[list[Function], list[Function]]:
    """The terms, with the penalty among them; and the conditions, with the bounds among them."""
    penalty = rows_of(program.penalty.conj().T)
    terms = [norm_term("the penalty", penalty)] if program.penalty.size else []
    conditions = []
    for name, columns, limits, sense, imposed in program.bounds:
        sign = -1.0 if sense == "lower" else 1.0
        rows = rows_of(columns.conj().T).reshape(limits.size, -1, 2 * len(columns) + 1)
        linear = rows_of(np.zeros((limits.size, len(columns))), -sign * np.sqrt(limits))
        norms = Norms(rows, np.array([sign]), 1)
        conditions.append(Function(name, linear, (norms,), sense == "exact", imposed))
    return [*terms, *program.terms], [*conditions, *program.conditions]


def homogenised(program: Program, size: float) -> Program:
    """The program with a gain fixed at 1, through which its constants become linear in w.

    If it has none, it gains one more sensor, which hears nothing and has the fixed weight `size`.
    That lifts [w; 1] in place of w.
    """
    if not program.anchored:
        program = _with_spare_sensor(program, size)
    gain = program.gain(np.eye(len(program.samples)))

    def through_gain(norms: Norms) -> Norms:
        form = analytic(norms.rows)
        if form is None:
            return norms
        return norms._replace(rows=rows_of(form[0] + form[1][..., None] * gain))

    def converted(functions: tuple[Function, ...]) -> tuple[Function, ...]:
        return tuple(f._replace(norms=tuple(map(through_gain, f.norms))) for f in functions)

    terms, conditions = converted(program.terms), converted(program.conditions)
    return absorbed(program._replace(terms=terms, conditions=conditions))


def _with_spare_sensor(program: Program, size: float) -> Program:
    count = len(program.samples)

    def padded(matrix: Complex) -> Complex:
        return np.pad(matrix, ((0, 1), (0, 0)))

    def widened(rows: Complex) -> Complex:
        return np.insert(rows, [count, 2 * count], 0, axis=-1)

    allowed = np.eye(count, dtype=complex) if program.basis is None else program.basis
    return program._replace(
        samples=padded(program.samples),
        penalty=padded(program.penalty),
        basis=np.column_stack([padded(allowed), size * np.eye(count + 1)[-1]]),
        anchored=True,
        bounds=tuple(part._replace(columns=padded(part.columns)) for part in program.bounds),
        equalities=(),
        terms=tuple(term.mapped(widened) for term in program.terms),
        conditions=tuple(condition.mapped(widened) for condition in program.conditions),
        has_spare=True,
    )


def _with_peaks(function: Function, weights: Complex) -> Function:
    """The function with more of its continuum imposed, or itself if the weights need none."""
    if function.is_continuum():
        found = peaks(np.maximum(1 + function.misses(weights), 0) ** 2)
        if np.setdiff1d(found, function.imposed).size:
            return function._replace(imposed=np.union1d(function.imposed, found))
    for place, norms in enumerate(function.norms):
        if not isinstance(norms.imposed, slice):
            powers = norms.entries(extended(weights)) ** (2 / norms.power)
            if (found := peaks(powers / (powers[norms.imposed].max() + np.finfo(float).tiny))).size:
                finer = norms._replace(imposed=np.union1d(norms.imposed, found))
                others = function.norms[:place], function.norms[place + 1 :]
                return function._replace(norms=(*others[0], finer, *others[1]))
    return function


def with_finer_grids(program: Program, factor: Complex) -> Program | None:
    """The program, with the peaks between its imposed azimuths imposed too; `None` if all hold.

    Functions of w are judged only at a W = factor·factorᴴ that is a single weight vector.
    """
    bounds = with_peaks(program.bounds, factor)
    before = after = (*program.terms, *program.conditions)
    if factor.shape[1] == 1:
        after = tuple(_with_peaks(function, factor[:, 0]) for function in before)
    if bounds is None and all(map(operator.is_, before, after)):
        return None
    terms, conditions = after[: len(program.terms)], after[len(program.terms) :]
    return program._replace(bounds=bounds or program.bounds, terms=terms, conditions=conditions)


def with_coarser_grids(program: Program, step: int) -> Program:
    """The program with one in `step` of each continuum's imposed azimuths, and its edges."""

    def thinned(part: Any) -> Any:
        if isinstance(part.imposed, slice):
            return part
        is_edge = np.diff(part.imposed, prepend=-1, append=part.imposed[-1] + 1) == 1
        is_kept = is_edge[:-1] | is_edge[1:] | (np.arange(part.imposed.size) % step == 0)
        return part._replace(imposed=part.imposed[is_kept])

    def each(functions: tuple[Function, ...]) -> tuple[Function, ...]:
        return tuple(thinned(f)._replace(norms=tuple(map(thinned, f.norms))) for f in functions)

    return program._replace(
        bounds=tuple(map(thinned, program.bounds)),
        terms=each(program.terms),
        conditions=each(program.conditions),
    )
