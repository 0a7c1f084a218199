"""Samples that are read a piece at a time, from memory or from files."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import real_number
from beamdsl._recordings import selection
from beamdsl._recordings.formats.detection import format_name
from beamdsl._recordings.paths import existing_files, given_paths
from beamdsl._recordings.request import Request
from beamdsl._runtime.files import PathLike
from beamdsl._samples import check_finite, sample_matrix

BLOCK_VALUES = 1 << 18  # A few megabytes, whatever the length of the record.


@dataclass(frozen=True)
class Capture:
    """`columns(start, stop)` gives those samples of every sensor, numbered from `first`."""

    columns: Callable[[int, int], NDArray[Any]]
    sensors: int
    count: int
    sample_rate: float | None
    frequency: float | None
    first: int = 0

    @classmethod
    def of(cls, x: Any) -> "Capture":
        """Samples, which are not copied, with what their labels say. A vector is one antenna."""
        if isinstance(x, cls):
            return x
        samples = sample_matrix(np.asanyarray(x)[None] if getattr(x, "ndim", None) == 1 else x)
        attrs = getattr(x, "attrs", {})
        sample_rate, frequency = (
            None if attrs.get(name) is None else real_number(name, attrs[name], above=least)
            for name, least in (("sample_rate", 0), ("frequency", None))
        )
        sensors, count = samples.shape
        return cls(
            lambda start, stop: samples[:, start:stop], sensors, count, sample_rate, frequency
        )

    def read(self, start: int, stop: int) -> NDArray[Any]:
        block = self.columns(self.first + start, self.first + stop)
        check_finite(block, self.first + start)
        return block

    def blocks(self) -> Iterator[NDArray[Any]]:
        step = BLOCK_VALUES // self.sensors
        for start in range(0, self.count, step):
            yield self.read(start, min(start + step, self.count))


@contextmanager
def open_capture(
    paths: Iterable[PathLike], format: str | None = None, **options: Any
) -> Iterator[tuple[Capture, bool]]:
    """What `load_recording` would read with these options, and whether the files end too early."""
    files = existing_files(given_paths(paths))
    request = Request.checked(format=None if format is None else format_name(format), **options)
    name = selection.source_and_name(files)[1]
    with request.open_files:
        stream = selection.open_recording(files, request)[0]
        channels = selection.chosen_channels(stream, request, name)
        capture = Capture(
            partial(selection.read_channels, stream, channels),
            len(channels),
            selection.chosen_count(stream.length, request, name),
            request.sample_rate or stream.sample_rate,
            request.frequency or stream.frequency,
            request.start,
        )
        selection.warn_if_fewer(capture.count, request, name)
        yield capture, bool(stream.cut_short)
