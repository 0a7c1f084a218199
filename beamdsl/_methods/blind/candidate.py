"""What the search for sources yields."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._methods.blind.envelope import (
    LocalOptimum,
    is_constant_modulus,
    noise_share,
    stands_out,
    tempered,
)
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._program.program import Answer


class Candidate(NamedTuple):
    """One beam that the search tried, and the verdicts on it. All are of the time that it is on."""

    answer: Answer  # Of the convex step, in sensor coordinates.
    convex_basis: Complex  # What that step's W was confined to.
    weights: Complex
    output: Complex  # Of unit power while on.
    dispersion: float
    noise_share: float  # Of the output's power.
    is_constant_modulus: bool
    stands_out: bool  # From fitted noise. QAM does, and is no constant modulus.
    active: NDArray[np.int64]  # The start and stop of each burst, shape (K, 2).
    gate: NDArray[np.bool_] | None = None  # The samples in which it is on; `None` for all.


def always_on(white: Whitened, optimum: LocalOptimum, answer: Answer, space: Whitened) -> Candidate:
    """The candidate for an `optimum` in `white`, whose convex step was solved in `space`."""
    basis = space.basis[:, : len(answer.factor)]
    verdicts = is_constant_modulus(white, optimum), stands_out(white, optimum)
    optimum = tempered(white, optimum)
    return Candidate(
        answer._replace(factor=basis @ answer.factor),
        basis,
        optimum.weights(white),
        optimum.output(white),
        optimum.dispersion,
        noise_share(white, optimum),
        *verdicts,
        np.array([[0, white.samples.shape[1]]]),
    )
