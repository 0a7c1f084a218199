"""Samples together with the numbers by which the user knows their channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._samples import as_samples

FEWEST_SAMPLES = 32  # With fewer, chance makes means and correlations of 20% and more.
_STRIDE = 7  # Loudness is judged on a few samples. A prime does not follow the symbols.


def numbered_samples(x: Any) -> tuple[Complex, list[int]]:
    """Checked samples, and each row's channel number in the file that it came from."""
    samples = as_samples(x)
    numbers = getattr(x, "coords", {}).get("sensor")
    if numbers is not None and numbers.shape == (len(samples),) and numbers.dtype.kind in "iu":
        return samples, numbers.values.tolist()
    return samples, list(range(len(samples)))


def sample_numbers(x: Any, length: int) -> Sequence[int]:
    """Each column's number in the file that it came from."""
    numbers = x.coords["sample"] if "sample" in getattr(x, "coords", {}) else None
    if numbers is not None and numbers.shape == (length,) and numbers.dtype.kind in "iu":
        return numbers.values
    return range(length)


def loudest_excerpt(samples: Complex, length: int) -> Complex:
    """At most `length` consecutive samples, from where a bursty signal is on."""
    if samples.shape[1] <= length:
        return samples
    blocks = [samples[:, n : n + length] for n in range(0, samples.shape[1] - length + 1, length)]
    return max(blocks, key=lambda block: np.median(block[:, ::_STRIDE].var(axis=1)))
