"""Channels of samples that have been found in a file but not yet read, and ways to join them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._errors import InputError, warn

Values = NDArray[Any]


@dataclass(frozen=True)
class Stream:
    """What every reader returns.

    `read(channels, start, stop)` takes channel numbers in rising order and gives one row for
    each. A reader that must scan its file may end `length` at the last sample asked for.
    """

    channels: int
    length: int
    read: Callable[[list[int], int, int], Values]
    layout: str = ""  # How the file was understood, in words.
    variable: str | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    other_files: tuple[Path, ...] = ()
    cut_short: str | None = None  # Why the file seems to end early; `length` samples are whole.


def combine(real: Values, imag: Values) -> Values:
    """Complex values, in single precision where that loses nothing."""
    values = np.empty(real.shape, np.result_type(real.dtype, imag.dtype, np.complex64))
    values.real, values.imag = real, imag
    return values


def hertz(value: Any) -> float | None:
    """A rate or frequency from a file's metadata, or None unless it is a positive number."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError, OverflowError):
        return None
    return number if 0 < number < math.inf else None


def side_by_side(streams: Sequence[Stream], names: Sequence[str]) -> Stream:
    """One stream with the channels of them all, in order, as long as the shortest."""
    if len(streams) == 1:
        return streams[0]
    lengths = [stream.length for stream in streams]
    length = min(lengths)
    shortest = lengths.index(length)
    if length != max(lengths):
        warn(
            f"The channels have unequal lengths, so all are trimmed to the {length:,} samples of "
            f"{names[shortest]}. They are taken to start together."
        )
    firsts = np.cumsum([0, *(stream.channels for stream in streams)]).tolist()

    def read(channels: list[int], start: int, stop: int) -> Values:
        parts = []
        for stream, first in zip(streams, firsts, strict=False):
            own = [
                channel - first for channel in channels if 0 <= channel - first < stream.channels
            ]
            if own:
                parts.append(stream.read(own, start, stop))
        return np.concatenate(parts)

    return Stream(
        firsts[-1],
        length,
        read,
        layout=f"channels from {names[0]} to {names[-1]}, in that order",
        variable=",".join(dict.fromkeys(s.variable for s in streams if s.variable)) or None,
        sample_rate=_shared("sample rate", [stream.sample_rate for stream in streams], names),
        frequency=_shared("frequency", [stream.frequency for stream in streams], names),
        other_files=tuple(path for stream in streams for path in stream.other_files),
        cut_short=next((stream.cut_short for stream in streams if stream.cut_short), None),
    )


def _shared(quantity: str, values: list[float | None], names: Sequence[str]) -> float | None:
    known = [(value, name) for value, name in zip(values, names, strict=True) if value]
    for value, name in known[1:]:
        if not math.isclose(value, known[0][0], rel_tol=1e-6):
            raise InputError(
                f"The {quantity} is {known[0][0]:.10g} Hz in {known[0][1]} but {value:.10g} Hz in "
                f"{name}. Give channels that were recorded together."
            )
    return known[0][0] if known else None


def end_to_end(streams: Sequence[Stream]) -> Stream:
    """One stream that runs through them all in turn. They have the same channels."""
    firsts = np.cumsum([0, *(stream.length for stream in streams)]).tolist()

    def read(channels: list[int], start: int, stop: int) -> Values:
        parts = [
            stream.read(channels, max(start - first, 0), min(stop - first, stream.length))
            for stream, first in zip(streams, firsts, strict=False)
            if max(start, first) < min(stop, first + stream.length)
        ]
        return np.concatenate(parts, axis=1)

    return replace(streams[0], length=firsts[-1], read=read)


def paired(stream: Stream, iq: str, name: str) -> Stream:
    """Complex channels from real ones that hold I and Q in the layout `iq`."""
    if iq == "none":
        return stream
    number, things = (stream.length, "values") if iq == "time" else (stream.channels, "channels")
    if number % 2:
        raise InputError(
            f"{name} has an odd number of real {things} ({number:,}), so they cannot all be "
            "I and Q. Save one I and one Q for each sensor."
        )
    half = number // 2

    def read(channels: list[int], start: int, stop: int) -> Values:
        if iq == "time":
            values = stream.read(channels, 2 * start, 2 * stop)
            parts = values[:, ::2], values[:, 1::2]
        elif iq == "pairs":
            values = stream.read([2 * c + part for c in channels for part in (0, 1)], start, stop)
            parts = values[::2], values[1::2]
        else:
            values = stream.read(channels + [c + half for c in channels], start, stop)
            parts = values[: len(channels)], values[len(channels) :]
        if np.iscomplexobj(values):
            raise InputError(f"{name} is complex already. Leave out iq= (--iq).")
        return combine(*parts)

    if iq == "time":
        return replace(stream, length=half, read=read, layout="I and Q alternate in time")
    order = "I, Q, I, Q, ..." if iq == "pairs" else "every I, then every Q"
    return replace(stream, channels=half, read=read, layout=f"{number} real channels as {order}")
