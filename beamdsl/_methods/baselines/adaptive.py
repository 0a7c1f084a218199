"""The paper's two baselines, which update their weights once for each sample."""

import math
import reprlib
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from beamdsl._checks import Complex, real_number
from beamdsl._errors import InputError
from beamdsl._methods.baselines.base import BlindBaseline, first_loud_sensor, sensor_powers


def _level(name: str, value: float) -> float:
    return real_number(name, value, above=0, at_most=1e100)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Adaptive(BlindBaseline):
    p: float = 1.0
    normalize: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.normalize, bool | np.bool_):
            raise InputError(
                f"normalize must be True or False, not {reprlib.repr(self.normalize)}."
            )
        self._set(p=real_number("p", self.p, at_least=1, at_most=4), normalize=bool(self.normalize))

    def _weights(self, samples: Complex) -> Complex:
        powers = sensor_powers(samples)
        weights = np.zeros(len(samples), complex)
        weights[first_loud_sensor(powers)] = 1
        fixed = samples.view()
        fixed.flags.writeable = False  # Else Numba would compile again for read-only samples.
        self._adapt(weights, fixed, 1 / math.sqrt(powers.mean()) if self.normalize else 1.0)
        return weights

    @abstractmethod
    def _adapt(self, weights: Complex, samples: Complex, gain: float) -> None: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RLSCMA(_Adaptive):
    """Recursive least-squares CMA (Chen, Le-Ngoc, Champagne and Xu), which drives |y|ᵖ to 1.

    `forgetting` is λ. The inverse correlation matrix starts at δI if `start` is "delta", and at
    I/δ if it is "1/delta". `normalize` first scales the samples to a mean power of 1, so that the
    settings suit data in any units. The weights are those after the last sample.
    """

    forgetting: float = 0.985
    delta: float = 0.001
    start: Literal["delta", "1/delta"] = "delta"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.start, str) or self.start not in ("delta", "1/delta"):
            raise InputError(
                "start must be 'delta' or '1/delta', for an inverse correlation matrix that "
                f"starts at δI or at I/δ, not {reprlib.repr(self.start)}."
            )
        self._set(
            forgetting=real_number("forgetting", self.forgetting, above=0, at_most=1),
            delta=_level("delta", self.delta),
        )

    def _adapt(self, weights: Complex, samples: Complex, gain: float) -> None:
        from beamdsl._methods.baselines.loops import recursive_least_squares

        correlation = 1 / self.delta if self.start == "delta" else self.delta
        recursive_least_squares(weights, samples, gain, self.p, self.forgetting, correlation)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UKFCMA(_Adaptive):
    """An unscented Kalman filter for 1 = |y|ᵖ + noise: a reconstruction after Bhotto and Bajić.

    The real and imaginary part of each weight starts with the variance `initial_variance`, and
    walks at random by the variance `process_noise` a sample. `measurement_noise` is the variance
    of the noise on |y|ᵖ. `normalize` first scales the samples to a mean power of 1, so that the
    settings suit data in any units. The weights are those after the last sample.
    """

    initial_variance: float = 0.01
    process_noise: float = 1e-5
    measurement_noise: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            initial_variance=_level("initial_variance", self.initial_variance),
            process_noise=real_number("process_noise", self.process_noise, at_least=0),
            measurement_noise=_level("measurement_noise", self.measurement_noise),
        )

    def _adapt(self, weights: Complex, samples: Complex, gain: float) -> None:
        from beamdsl._methods.baselines.loops import unscented_filter

        variances = self.initial_variance, self.process_noise, self.measurement_noise
        unscented_filter(weights.view(np.float64), samples, gain, self.p, *variances)
