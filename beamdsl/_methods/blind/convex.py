"""All that blind extraction asks of the modelling core. The rest of it works on plain arrays.

That is the lowering of a model, the convex step, the weights nearest a source's that meet the
constraints, and the `Solution` that reports them.
"""

import contextlib
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.source import Source
from beamdsl._methods.blind.whitening import whiten
from beamdsl._model import lowering
from beamdsl._model.check import unmet
from beamdsl._model.convention import with_unit_output
from beamdsl._model.export import exported, imported
from beamdsl._model.model import Model
from beamdsl._model.recovery import leading_weights, listed_starts, recovered
from beamdsl._model.solution import Outcome, make_solution
from beamdsl._model.verdicts import status_doubts
from beamdsl._program.covariance import count_signals, covariance_root, spectrum
from beamdsl._program.forms import ONE, SUM, Form, Layout, Outputs, Point, Power, Square
from beamdsl._program.grids import with_true_peaks
from beamdsl._program.native_form import Fit, NativeForm
from beamdsl._program.problem import Problem
from beamdsl._program.program import Answer, Misfit, Program, Start
from beamdsl._program.relaxation import Relaxation, relaxation_of
from beamdsl._program.scaling import forced_pulls
from beamdsl._solvers.choice import Settings
from beamdsl._solvers.dispatch import solve_relaxation

UNIT_MODULUS = Misfit(1.0, 1.0, 1.0)  # mean (|y|² − 1)²
# Near 1, (|y|² − 1)² is 4(|y| − 1)², so this counts a sample that is off like one that is on.
_OFF_WEIGHT = 4.0
_EXACT_NULL = 1e-7  # A cosine this small is single precision's rounding error.
_ROUGH_GAP = 1e-3  # Enough to tell a direction.
_ONE_SENSOR = 0.99  # A floor on one sensor's weight, or on the norm, points to no source.
_LEAST_NOISE = 1e-10  # Of the strongest eigenvalue, so that every direction costs something.
# A gap is relative to the distance, so weights much shorter than those aimed at are ill resolved.
_RESOLVED_SHARE = 0.02
_MOST_RESCALINGS = 6  # Each gains a factor of a thousand or so.
_SETTLED_TURN = 0.03  # Radians. Constraints that must turn the output by more let in noise.
# The factors that are tried on the weights: 15° apart in phase, and in size 3 dB apart, from a
# quarter of what the constraints suggest to four times that.
_PHASES = np.exp(2j * np.pi * np.arange(24) / 24)
_SIZES = 2 ** np.arange(-2, 2.1, 0.5)


def lowered(model: Model, samples: Complex, array: SensorArray | None) -> Problem:
    """The model's constraints as numbers, with the checked samples stacked for its taps."""
    return lowering.relaxation_for(model, samples, array).problem


def lowered_in_place(
    model: Model, x: NDArray[Any], array: SensorArray | None, head: int
) -> Problem:
    """The same for a long record, whose samples the caller replaces. It copies only the `head`.

    A spec that reads the samples needs all of them, though.
    """
    if not model.taps:
        return lowered(model, x, array)
    with contextlib.suppress(InputError):
        problem, suits_any, _ = lowering.lowered(
            model.objective, model.constraints, x[:, :head], array, int(model.taps)
        )
        if suits_any:
            return problem
    return lowered(model, x.astype(complex, copy=False), array)


@functools.lru_cache
def _misfit_parts(count: int) -> Any:
    return ((SUM / count, Square(Form(count, -ONE, None, ((ONE, Power(Outputs(count))),)))),)


def _misfit_relaxation(on: Complex, off: Complex, basis: Complex | None = None) -> Relaxation:
    """The modulus misfit of the samples `on`, plus the power of the columns `off`.

    Its shape is known, so this is what `relaxation_of` would give, without the cost of asking.
    """
    layout, parts = Layout(len(on)), _misfit_parts(on.shape[1])
    if off.size:
        parts += ((SUM, Power(layout.rows(off.conj().T)[:, None])),)
    problem = Problem(on, layout, Form(1, parts=parts), cost_is_convex=False, basis=basis)
    native = NativeForm(Program(on, UNIT_MODULUS, off, basis), False, None, 0.0, False)
    return Relaxation(problem, None, native, Fit(None, UNIT_MODULUS), False, True, True)


def starts_in_rows(problem: Problem, starts: Complex) -> Complex:
    """The user's starts, checked, with a row for each."""
    return np.array(listed_starts(starts, problem))


def relaxed(white: Complex, settings: Settings, start: Complex | None = None) -> Answer:
    """Minimise the modulus misfit over W ⪰ 0, on whitened samples. `start` is a factor of a W."""
    relaxation = _misfit_relaxation(white, np.empty((len(white), 0), complex))
    return solve_relaxation(relaxation, settings, None if start is None else Start(start))


def _convex_step(problem: Problem, source: Source) -> tuple[Complex, Complex, Complex]:
    """A source's samples while it is on, the columns for its power while it is off, and a basis."""
    samples, basis = problem.samples, source.basis
    if basis is None:
        basis = whiten(samples, problem.basis).basis
    if source.gate is None:
        return samples, np.empty((len(samples), 0), complex), basis
    on = samples.compress(source.gate, axis=1)
    off = samples.compress(~source.gate & (source.output != 0), axis=1)
    if off.size:
        off = covariance_root(off) * math.sqrt(off.shape[1] / on.shape[1])
        # Talkers that cannot be nulled must not make W = 0 the optimum.
        leak = float(np.linalg.norm(source.weights.conj() @ off)) ** 2
        off *= math.sqrt(_OFF_WEIGHT / max(1, 2 * _OFF_WEIGHT * leak))
    return on, off, basis


def convex_answer(problem: Problem, source: Source, settings: Settings) -> tuple[Answer, int]:
    """The answer to a source's convex step, in sensor coordinates; and how many samples it saw."""
    if source.answer is not None:
        return source.answer, source.while_on().size
    on, off, basis = _convex_step(problem, source)
    on, off = basis.conj().T @ on, basis.conj().T @ off
    start: Any = np.linalg.lstsq(
        on @ on.conj().T + on.shape[1] * off @ off.conj().T, on @ source.while_on().conj()
    )[0]
    answer = solve_relaxation(_misfit_relaxation(on, off), settings, Start(start[:, None]))
    return answer._replace(factor=basis @ answer.factor), on.shape[1]


def as_picos(model: Model, problem: Problem, array: SensorArray | None, source: Source) -> Any:
    on, off, basis = _convex_step(problem, source)
    relaxation = _misfit_relaxation(on, off, np.linalg.qr(basis)[0])
    relaxation = relaxation._replace(problem=relaxation.problem._replace(taps=problem.taps))
    return exported(model, problem, array, relaxation)


def out_of_picos(
    model: Model, solved: Any, tolerance: float
) -> tuple[Problem, SensorArray | None, Answer, Settings, bool]:
    """What `as_picos` was given, the solved problem's answer, and whether the user added to it."""
    problem, array, _, answer, settings, additions = imported(model, solved, tolerance)
    return problem, array, answer, settings, bool(additions)


def _constraints_of(problem: Problem) -> Problem:
    """Without the cost and the samples, which a check of the constraints has no need of."""
    return problem._replace(samples=problem.samples[:, :0], cost=Form(1))


def fixes_phase(problem: Problem) -> bool:
    """Whether turning the weights' phase could break a constraint."""
    return problem.anchored or bool(problem.blocks and not problem.ignores_phase())


def in_convention(problem: Problem, weights: Complex) -> Complex:
    """The weights at their documented scale and phase, on the problem's samples."""
    if problem.extensions or fixes_phase(problem):
        return weights
    unit = with_unit_output(problem.samples, weights)
    return unit * (np.linalg.norm(weights) / np.linalg.norm(unit)) if problem.blocks else unit


def reported(
    model: Model,
    problem: Problem,
    array: SensorArray | None,
    source: Source,
    settings: Settings,
    times: tuple[float, float],
    start: Start | None = None,
) -> Outcome:
    """A source's solution within the constraints, and the solver's doubts.

    The `times`, from `perf_counter`, are those at which the lowering began and ended.
    """
    answer, seen = convex_answer(problem, source, settings)
    count, lag = problem.samples.shape[1], (problem.taps or 1) - 1
    is_refined, weights = settings.refine is not False, source.weights
    while_on = problem
    if source.gate is not None:
        while_on = problem._replace(samples=problem.samples.compress(source.gate, axis=1))
    if not is_refined:  # W's leading eigenvector, in whitened coordinates.
        outputs = answer.factor.conj().T @ while_on.samples
        weights = answer.factor @ np.linalg.eigh(outputs @ outputs.conj().T)[1][:, -1]
    point, multipliers = within_constraints(problem, weights, settings, start)
    point = while_on.point(in_convention(while_on, point.weights), point.variables)
    assert point.output is not None
    powers = np.square(np.abs(point.output))
    if problem.anchored or problem.is_bounded():  # These set a scale, at which no misfit is meant.
        powers /= powers.mean() or 1.0
    powers -= 1
    facts: dict[str, Any] = {
        "objective": answer.objective,
        "objective_at_weights": float(powers.dot(powers)) / powers.size,
        "refined": is_refined,
        "route": "relaxed to W; "
        + ("refined by likelihood" if is_refined else "its leading eigenvector"),
        "evidence": float(source.evidence),
        "convex_samples": seen if seen < count else None,
        "unmet": unmet(problem, point) if problem.is_bounded() else (),
    }
    if source.active is not None:
        facts["active"] = np.where(source.active, source.active + lag, 0)
    answer = answer._replace(multipliers=multipliers) if multipliers else answer
    solution = make_solution(model, problem, array, answer, point, times, point.output, **facts)
    return Outcome(solution, tuple(status_doubts(solution, settings.tolerance)))


def _with_powers(problem: Problem, rows: Complex) -> Relaxation:
    """The relaxation of the least sum of these rows' powers, within the problem's constraints."""
    cost = Form(1, parts=((SUM, Power(rows[:, None])),))
    return relaxation_of(problem._replace(cost=cost, cost_is_convex=True))


def _least_weights(problem: Problem) -> Complex | None:
    """Roughly the shortest weights that meet the constraints, unless w = 0 does."""
    bare, size = _constraints_of(problem), problem.layout.size
    if not problem.extensions:
        pulls = forced_pulls(bare.as_imposed()) if problem.is_bounded() or problem.anchored else []
        return pulls[0].length * pulls[0].direction if pulls else None
    if not unmet(bare, bare.point(np.zeros(size, complex))):
        return None
    shortest = _with_powers(bare, problem.layout.rows(np.eye(size)))
    return leading_weights(shortest, solve_relaxation(shortest, Settings(tolerance=_ROUGH_GAP)))


def wanted_signature(problem: Problem) -> Complex | None:
    """The signature that a gain, or else the most demanding floor on a response, asks to hear."""
    if problem.anchored and problem.basis is not None:
        return problem.basis[:, -1]
    weights = _least_weights(problem) if problem.is_bounded() else None
    if weights is None or np.abs(weights).max() > _ONE_SENSOR * np.linalg.norm(weights):
        return None
    return weights


def meets_constraints(problem: Problem, weights: Complex) -> bool:
    if not problem.is_bounded():
        return True
    bare = _constraints_of(problem)
    return not unmet(bare, bare.point(weights))


def excess(problem: Problem, weights: Complex) -> float:
    """How far a source's weights pass the bounds, as a ratio from 1 up."""
    bare = _constraints_of(problem)
    return 1 + bare.worst_miss(bare.point(weights))


def _best_multiple(problem: Problem, weights: Complex) -> Complex:
    """The scale and phase are the constraints' to choose, where they have any say."""
    phases = _PHASES if fixes_phase(problem) else np.ones(1)
    sizes = np.ones(1)
    if not problem.extensions and (wanted := _least_weights(problem)) is not None:
        # At this size, the weights have the response that the constraints' own guess has.
        reach = max(likeness(wanted, weights), 1 / weights.size) * np.linalg.norm(weights)
        sizes = np.append(sizes, _SIZES * np.linalg.norm(wanted) / reach)
    factors = np.outer(sizes[np.abs(np.log(sizes)).argsort()], phases).ravel()
    if factors.size == 1:
        return weights
    misses = [excess(problem, factor * weights) for factor in factors]
    return weights * factors[np.argmin(misses)]


def within_constraints(
    problem: Problem, weights: Complex, settings: Settings, start: Start | None = None
) -> tuple[Point, tuple[Any, ...]]:
    """A source's weights that meet the constraints, and the multipliers of the bounds on them.

    They minimise (w − weights)ᴴR(w − weights), which is a second convex problem.
    """
    if problem.anchored:
        assert problem.basis is not None
        if likeness(weights, problem.basis[:, -1]) < _EXACT_NULL:
            raise InfeasibleError(
                "The weights that extract the source have a null where a gain is asked for. "
                "Point LookDirection at the constant-modulus source, or leave it out."
            )
        weights = weights / problem.gain(weights)
    if not problem.is_bounded():
        return Point(weights), ()
    if not problem.anchored:
        weights = _best_multiple(problem, with_unit_output(problem.samples, weights))
    bare = _constraints_of(problem)
    point = bare.point(weights)
    if not (problem.extensions or with_true_peaks(bare, point).worst_miss(point)):
        return point, ()
    # The weak eigenvalues are noise. Levelled, they cannot lure the weights in a short record.
    powers, vectors = spectrum(problem.samples)
    floor = powers[min(count_signals(powers, problem.samples.shape[1]), powers.size - 1) :].mean()
    noise_power = max(floor, _LEAST_NOISE * powers[0])
    root = vectors * np.sqrt(np.maximum(powers, noise_power))
    for _ in range(_MOST_RESCALINGS):
        point, multipliers = _nearest(bare, weights, root, noise_power, settings, start)
        nearest = point.weights
        share = np.linalg.norm(nearest) / np.linalg.norm(weights)
        turn = np.angle(np.vdot(weights @ root.conj(), nearest @ root.conj()))
        if problem.anchored:
            break
        if 0 < share < _RESOLVED_SHARE:
            weights = weights * (share / (3 * _RESOLVED_SHARE))
        elif abs(turn) > _SETTLED_TURN and fixes_phase(problem):
            weights = weights * np.exp(1j * turn)
        else:
            break
    return point, multipliers


def _nearest(
    problem: Problem,
    weights: Complex,
    root: Complex,
    noise_power: float,
    settings: Settings,
    start: Start | None,
) -> tuple[Point, tuple[Any, ...]]:
    """The w within the constraints that makes ‖rootᴴ(w − weights)‖ least."""
    # The noise that already reaches the output keeps the objective, and so the gap, off zero.
    noise = math.sqrt(noise_power) * np.linalg.norm(weights)
    matrix = np.vstack([root.conj().T, 0 * weights])
    relaxation = _with_powers(
        problem, problem.layout.rows(matrix, np.append(-weights @ root.conj(), noise))
    )
    if start is not None:  # Its factor is that of the other convex step.
        start = Start(weights[:, None], start.multipliers)
    settings = settings._replace(refine=None, starts=None)
    answer = solve_relaxation(relaxation, settings, start)
    return recovered(relaxation, answer, settings).point, answer.multipliers
