"""The scale and phase that weights are given, where the model leaves them free."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.program import Program
from beamdsl._runtime.lapack import squared_length

_HEARD = 0.1  # Of the best sensor's amplitude. A weaker sensor's phase is mostly noise.


def phase_convention(program: Program, output: Complex) -> complex:
    """The factor that puts the weights' output in phase with the first sensor to hear it."""
    heard = program.samples.dot(output.conj()).tolist()
    least = _HEARD * max(map(abs, heard))
    for value in heard:
        if abs(value) >= least > 0:
            return value.conjugate() / abs(value)
    return 1.0


def normalised(program: Program, weights: Complex) -> tuple[Complex, Complex]:
    """The weights at their documented scale and phase, and their output.

    Where the model leaves them free: the output's RMS is the modulus, and it is in phase with the
    first sensor that hears it.
    """
    output = weights.conj().dot(program.samples)
    if program.extensions or not program.ignores_phase():
        return weights, output
    factor = phase_convention(program, output)
    if program.misfit.target and not (program.is_bounded() or program.terms):
        shares = program.sample_weights
        if power := squared_length(output if shares is None else np.sqrt(shares) * output):
            factor *= math.sqrt(program.misfit.target * output.size / power)
    return weights * factor, output * factor.conjugate()
