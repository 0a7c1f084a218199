"""Samples that are read a piece at a time, with what their labels say."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import real_number
from beamdsl._samples import check_finite, sample_matrix

BLOCK_VALUES = 1 << 18  # A few megabytes, whatever the length of the record.


class Capture:
    """`x` as (sensors, samples), never copied whole. A vector is one antenna."""

    def __init__(self, x: Any) -> None:
        self.is_vector = getattr(x, "ndim", None) == 1
        self.samples = sample_matrix(np.asanyarray(x)[None] if self.is_vector else x)
        self.sensors, self.count = self.samples.shape
        attrs = getattr(x, "attrs", {})
        self.sample_rate, self.frequency = (
            None if attrs.get(name) is None else real_number(name, attrs[name], above=least)
            for name, least in (("sample_rate", 0), ("frequency", None))
        )

    def read(self, start: int, stop: int) -> NDArray[Any]:
        block = self.samples[:, start:stop]
        check_finite(block, start)
        return block

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[NDArray[Any]]:
        stop = self.count if stop is None else stop
        step = BLOCK_VALUES // self.sensors
        for first in range(start, stop, step):
            yield self.read(first, min(first + step, stop))
