"""What the search for sources yields."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.envelope import (
    STEADIER_THAN_QAM,
    LocalOptimum,
    noise_share,
    tempered,
    verdict_on,
)
from beamdsl._methods.blind.extraction import modulus_program
from beamdsl._methods.blind.gate import Gate, Runs
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._program.program import Answer, Program


class Candidate(NamedTuple):
    """One beam that the search tried, and the verdicts on it. All are of the time that it is on."""

    convex: Program  # The convex step, in sensor coordinates.
    answer: Answer  # To that.
    weights: Complex
    output: Complex  # Of unit power while on.
    dispersion: float
    noise_share: float  # Of the output's power.
    is_constant_modulus: bool
    stands_out: bool  # From steady noise. QAM does, and so does a burst of anything.
    active: Runs  # The start and stop of each burst, shape (K, 2).
    gate: Gate | None = None  # The samples in which it is on, glitches apart; `None` for all.
    nulls_bursts: bool = False  # More deeply than the covariance of all the samples would.

    def is_plainly_constant(self) -> bool:
        """With no noise floor to see, QAM can pass for a constant modulus in noise."""
        return self.is_constant_modulus and self.dispersion < STEADIER_THAN_QAM

    def gated(self) -> Complex:
        """The output, with zeros where the source is off."""
        return self.output if self.gate is None else self.output * self.gate

    def while_on(self) -> Complex:
        return self.output if self.gate is None else self.output[self.gate]


def always_on(
    samples: Complex, white: Whitened, optimum: LocalOptimum, answer: Answer, space: Whitened
) -> Candidate:
    """The candidate for an `optimum` in `white`, whose convex step was solved in `space`."""
    basis = space.basis[:, : len(answer.factor)]
    output, noise = optimum.output(white), noise_share(white, optimum.coordinates)
    verdict = verdict_on(output, optimum.dispersion, optimum.coordinates.size, noise)
    better = tempered(white, optimum, noise, verdict.stands_out)
    if better is not optimum:
        output, noise = better.output(white), noise_share(white, better.coordinates)
    return Candidate(
        modulus_program(samples, basis),
        answer._replace(factor=basis @ answer.factor),
        better.weights(white),
        output,
        optimum.dispersion,
        noise,
        *verdict,
        np.array([[0, output.size]]),
    )
