"""Least-squares CMA on a whole record."""

from dataclasses import dataclass

import numpy as np

from beamdsl._checks import Complex, real_number, whole_number
from beamdsl._errors import warn
from beamdsl._methods.baselines.base import (
    BlindBaseline,
    first_loud_sensor,
    live_spectrum,
    sensor_powers,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LSCMA(BlindBaseline):
    """Agee's least-squares CMA: from the first sensor's output y, fit wᴴx to y/abs(y), and repeat.

    Parameters
    ----------
    max_iterations : int, default 1000
        The most fits to make.
    tolerance : float, default 1e-6
        It stops when a fit changes the output, at unit power, by this RMS.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> x = scene.simulate(2000, seed=0)
    >>> scene.sinr_db(bd.LSCMA().solve(x).weights) > scene.optimal_sinr_db - 1
    True
    """

    max_iterations: int = 1000
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        self._set(
            max_iterations=whole_number("max_iterations", self.max_iterations, at_most=10**9),
            tolerance=real_number("tolerance", self.tolerance, at_least=0),
        )

    def _weights(self, samples: Complex) -> Complex:
        from beamdsl._methods.least_squares_cma import least_squares_cma

        powers, vectors = live_spectrum(samples)
        count = samples.shape[1]
        if count < 2 * powers.size:
            warn(
                f"With only {count} sample(s) in {powers.size} dimension(s), even noise can be "
                f"given a constant modulus, so LSCMA's weights mean little. Use well over "
                f"{2 * powers.size} samples, or blind()."
            )
        amplitudes = np.sqrt(powers)
        whitener = vectors / amplitudes
        start = vectors[first_loud_sensor(sensor_powers(samples))].conj() * amplitudes
        white = whitener.conj().T @ samples
        least_squares_cma(white, start[None], self.max_iterations, self.tolerance, 0.0)
        return whitener @ start
