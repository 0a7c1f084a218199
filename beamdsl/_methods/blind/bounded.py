"""Bring a source's weights within the bounds, changing their output as little as possible."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._model.weights import normalised, rank_one, unmet_bounds, with_magnitudes
from beamdsl._program.covariance import count_signals, spectrum
from beamdsl._program.equalities import Equality, allowed_basis
from beamdsl._program.program import Misfit, Program
from beamdsl._solvers.choice import Settings, solve_program


def _anchored_to_output(program: Program, weights: Complex) -> Program:
    """With no gain constraint to hold the scale, hold the source's share of the output instead."""
    heard = program.samples @ (program.samples.conj().T @ weights)
    equalities = [
        Equality("the source's gain", heard[:, None], np.array([np.vdot(heard, weights)]))
    ]
    if program.basis is not None:
        forbidden = np.linalg.qr(program.basis, "complete")[0][:, program.basis.shape[1] :]
        equalities.append(Equality("the nulls", forbidden, np.zeros(forbidden.shape[1], complex)))
    basis, anchored = allowed_basis(equalities)
    return program._replace(basis=basis, anchored=anchored)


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
    if not program.anchored:
        program = _anchored_to_output(program, weights)
    # The weak eigenvalues are noise. Levelled, they cannot lure the weights in a short record.
    powers, vectors = spectrum(program.samples)
    floor = powers[min(count_signals(powers, program.samples.shape[1]), powers.size - 1) :].mean()
    root = vectors * np.sqrt(np.maximum(powers, max(floor, 1e-10 * powers[0])))
    # Since gain(w) = 1, the difference w − weights·gain(w) is linear in w.
    gain_row = program.gain(np.eye(weights.size, dtype=complex))
    penalty = root - np.outer(gain_row.conj(), weights.conj() @ root)
    # The noise that already reaches the output keeps the objective, and so the gap, off zero.
    noise = np.sqrt(max(floor, 1e-10 * powers[0])) * np.linalg.norm(weights)
    nearest = program._replace(
        misfit=Misfit(), penalty=np.column_stack([penalty, noise * gain_row.conj()])
    )
    answer = solve_program(nearest, settings)
    return with_magnitudes(nearest, rank_one(nearest, answer.factor))
