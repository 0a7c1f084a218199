"""Bring a source's weights within the bounds, changing their output as little as possible."""

from collections.abc import Callable
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, warn
from beamdsl._methods.blind.direction import likeness
from beamdsl._model.weights import normalised, rank_one, unmet_bounds, with_magnitudes
from beamdsl._program.covariance import count_signals, spectrum
from beamdsl._program.program import Misfit, Program, Start, squared_norms
from beamdsl._solvers.choice import Settings, solve_program

_RESOLVED_SHARE = 0.02
_MOST_RESCALINGS = 6
_USABLE_GAP = 1e-2


def wanted_signature(program: Program) -> Complex | None:
    """The signature that the gains, or else the largest of the exact magnitudes, ask to hear."""
    if program.anchored and program.basis is not None:
        return program.basis[:, -1]
    exact = [bounds.columns / np.sqrt(bounds.limits) for bounds in program.bounds if bounds.exact]
    if not exact:
        return None
    columns = np.hstack(exact)
    return columns[:, squared_norms(columns).argmin()]


def excess(program: Program, weights: Complex) -> float:
    """How far the source's weights pass the upper bounds, as a ratio from 1 up."""
    return max([1.0, *(bounds.ratios(weights[:, None]).max() for bounds in program.bounds)])


def within_constraints(
    program: Program, weights: Complex, settings: Settings, start: Start | None = None
) -> tuple[Complex, tuple[Any, ...]]:
    """A source's weights that meet the constraints, and the multipliers of the bounds on them."""
    return constrained(program, weights, settings), ()


def constrained(program: Program, weights: Complex, settings: Settings) -> Complex:
    """A source's weights, scaled to the gains and moved within the bounds."""
    if program.anchored:
        assert program.basis is not None
        if likeness(weights, program.basis[:, -1]) < 1e-7:
            raise InfeasibleError(
                "The weights that extract the source have a null where a gain is asked for. "
                "Point LookDirection at the constant-modulus source, or leave it out."
            )
        weights = weights / program.gain(weights)
    return within_bounds(program, weights, settings)


def _with_spare_sensor(program: Program, size: float) -> Program:
    """The program with one more sensor, which hears nothing and has the fixed weight `size`.

    That makes a distance from given weights linear in W when there is no gain to do so.
    """
    sensors = len(program.samples)

    def padded(matrix: Complex) -> Complex:
        return np.pad(matrix, ((0, 1), (0, 0)))

    def on_real_sensors(build: Callable[[Any], Any]) -> Callable[[Any], Any]:
        return lambda lifted: build(lifted[:sensors, :sensors])

    allowed = np.eye(sensors, dtype=complex) if program.basis is None else program.basis
    return program._replace(
        samples=padded(program.samples),
        basis=np.column_stack([padded(allowed), size * np.eye(sensors + 1)[-1]]),
        anchored=True,
        equalities=(),
        bounds=tuple(part._replace(columns=padded(part.columns)) for part in program.bounds),
        extensions=tuple(
            part._replace(build=on_real_sensors(part.build)) for part in program.extensions
        ),
    )


def within_bounds(program: Program, weights: Complex, settings: Settings) -> Complex:
    """Minimise (w − weights)ᴴR(w − weights) within the constraints: a second convex program."""
    if not (program.bounds or program.extensions):
        return weights
    weights = with_magnitudes(
        program, normalised(program._replace(bounds=(), extensions=()), weights)[0]
    )
    if (
        not program.extensions
        and all(
            bounds.exact or bounds.ratios(weights[:, None]).max() <= 1 for bounds in program.bounds
        )
        and not unmet_bounds(program, weights)
    ):
        return weights
    # The weak eigenvalues are noise. Levelled, they cannot lure the weights in a short record.
    powers, vectors = spectrum(program.samples)
    floor = powers[min(count_signals(powers, program.samples.shape[1]), powers.size - 1) :].mean()
    noise_power = max(floor, 1e-10 * powers[0])
    root = vectors * np.sqrt(np.maximum(powers, noise_power))
    for _ in range(_MOST_RESCALINGS):
        nearest, gap = _nearest(program, weights, root, noise_power, settings)
        share = np.linalg.norm(nearest) / np.linalg.norm(weights)
        if program.anchored or not 0 < share < _RESOLVED_SHARE:
            break
        # A solver cannot resolve weights so much shorter than those it aims at, so aim nearer.
        weights = weights * (share / (3 * _RESOLVED_SHARE))
    if gap > _USABLE_GAP:
        warn(
            "The weights may miss the constraints: the program that applies them stopped at a "
            f"relative gap of {gap:.1e}. Scale the data nearer to 1, or try another solver."
        )
    return nearest


def _nearest(
    program: Program, weights: Complex, root: Complex, noise_power: float, settings: Settings
) -> tuple[Complex, float]:
    """The w within the constraints that makes ‖rootᴴ(w − weights)‖ least, and its gap."""
    sensors = weights.size
    if not program.anchored:
        program = _with_spare_sensor(program, float(np.linalg.norm(weights)))
        root, weights = np.pad(root, ((0, 1), (0, 0))), np.append(weights, 0)
    # Since gain(w) = 1, the difference w − weights·gain(w) is linear in w.
    gain_row = program.gain(np.eye(weights.size, dtype=complex))
    penalty = root - np.outer(gain_row.conj(), weights.conj() @ root)
    # The noise that already reaches the output keeps the objective, and so the gap, off zero.
    noise = np.sqrt(noise_power) * np.linalg.norm(weights)
    nearest = program._replace(
        misfit=Misfit(), penalty=np.column_stack([penalty, noise * gain_row.conj()])
    )
    answer = solve_program(nearest, settings)
    return with_magnitudes(nearest, rank_one(nearest, answer.factor))[:sensors], answer.gap
