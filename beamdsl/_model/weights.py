"""From W to one weight vector that does what was declared."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program
from beamdsl._runtime.lapack import lapack

_MASK_SLACK = 10 ** (0.1 / 10)
_MAGNITUDE_SLACK = 1e-6


def rank_one(program: Program, factor: Complex) -> Complex:
    """Weights in the range of W = factor·factorᴴ, which meet any gains (else scaled by √λ1)."""
    leading = lapack().zheev(factor.conj().T.dot(factor))[1][:, -1]
    if program.anchored:
        gains = program.gain(factor)
        # W·c keeps every upper bound, as wwᴴ ⪯ W. It also serves when the leading eigenvector
        # has little of the gain, and would have to be blown up.
        if program.bounds or program.extensions or abs(gains @ leading) < 0.5:
            leading = gains.conj()
        leading = leading / (gains @ leading)
    return factor.dot(leading)


def normalised(program: Program, weights: Complex) -> tuple[Complex, Complex]:
    """The weights at their documented scale and phase, and their output.

    Unless a gain fixes them: the output's RMS is the modulus, and it is in phase with the first
    sensor that hears it (at a tenth of the best sensor's amplitude, or more).
    """
    output = weights.conj().dot(program.samples)
    if program.anchored:
        return weights, output
    heard = program.samples.dot(output.conj()).tolist()
    least = 0.1 * max(map(abs, heard))
    if not least:
        return weights, output
    first = next(value for value in heard if abs(value) >= least)
    turn = first.conjugate() / abs(first)
    if program.misfit.target and not program.bounds and not program.extensions:
        turn *= math.sqrt(program.misfit.target * output.size / np.vdot(output, output).real)
    return weights * turn, output * turn.conjugate()


def with_magnitudes(program: Program, weights: Complex) -> Complex:
    """The nearest weights that meet the exact magnitudes, if alternating projection finds any."""
    exact = [bounds for bounds in program.bounds if bounds.exact]
    if not exact:
        return weights
    responses = np.hstack([bounds.columns / np.sqrt(bounds.limits) for bounds in exact]).conj().T
    if not program.anchored and (sizes := np.abs(responses @ weights)).any():
        weights = weights * (sizes.sum() / sizes.dot(sizes))
    # Nearness is measured by the objective, so that the change lets no interferer back in.
    loading = 1e-4 * np.sqrt(program.objective(weights[:, None])) * responses.conj().T
    basis, _ = condition(program, np.hstack([program.penalty, loading]))
    free = basis[:, :-1] if program.anchored else basis
    correction = free @ np.linalg.pinv(responses @ free, rcond=1e-10)
    moved = weights
    for _ in range(500):
        current = responses @ moved
        error = np.exp(1j * np.angle(current)) - current
        if np.abs(error).max() < 1e-12:
            return moved
        moved = moved + correction @ error
    return moved if np.abs(error).max() < _MAGNITUDE_SLACK / 4 else weights


def unmet_bounds(program: Program, weights: Complex) -> tuple[str, ...]:
    """A sentence for each constraint that the weights miss."""
    misses = {}
    for bounds in program.bounds:
        ratios = bounds.ratios(weights[:, None])
        if bounds.exact and np.abs(ratios - 1).max() > _MAGNITUDE_SLACK:
            error = np.abs(np.sqrt(ratios) - 1).max()
            misses[bounds.name] = f"{bounds.name} is missed by up to {100 * error:.3g}%"
        elif not bounds.exact and ratios.max() > _MASK_SLACK:
            misses[bounds.name] = f"{bounds.name} is missed by {10 * np.log10(ratios.max()):.2f} dB"
    return tuple(misses.values())
