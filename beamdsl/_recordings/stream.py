"""Channels of samples that have been found in a file but not yet read, and ways to join them."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._errors import InputError, warn

Values = NDArray[Any]

_SAME_HERTZ = 1e-6  # Relative; a rate that was stored in single precision is this close.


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
    absent: frozenset[int] = frozenset()  # Channels that keep their numbers, but have no samples.
    place: int | None = None  # Where the file says that its first channel lies in the array.
    runs: tuple[tuple[int, int], ...] = ()  # Digital RF's index of times.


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


def are_placed(streams: Sequence[Stream]) -> bool:
    """Whether each stream has a place in the array, and no two share one."""
    spans = sorted((s.place, s.place + s.channels) for s in streams if s.place is not None)
    return len(spans) == len(streams) and all(a[1] <= b[0] for a, b in itertools.pairwise(spans))


def side_by_side(streams: Sequence[Stream], names: Sequence[str]) -> Stream:
    """One stream with the channels of them all, as long as the shortest.

    The channels are in the order given, unless every stream knows its place.
    """
    if len(streams) == 1:
        return streams[0]
    firsts = [0, *itertools.accumulate(stream.channels for stream in streams)][:-1]
    reason = "in that order"
    if are_placed(streams):
        places = [stream.place or 0 for stream in streams]
        order = np.argsort(places).tolist()
        streams, names = [streams[at] for at in order], [names[at] for at in order]
        firsts, reason = [places[at] - min(places) for at in order], "as their metadata places them"
    elif any(stream.place for stream in streams):
        warn(
            f"The channel indices in the metadata of {names[0]} to {names[-1]} overlap or are "
            "incomplete, so the channels are taken in the order given."
        )
    total = firsts[-1] + streams[-1].channels
    absent = {first + c for first, s in zip(firsts, streams, strict=True) for c in s.absent}
    for first, stream, following in zip(firsts, streams, firsts[1:], strict=False):
        absent.update(range(first + stream.channels, following))
    lengths = [stream.length for stream in streams]
    length = min(lengths)
    shortest = lengths.index(length)
    if length != max(lengths):
        warn(
            f"The channels have unequal lengths, so all are trimmed to the {length:,} samples of "
            f"{names[shortest]}. They are taken to start together."
        )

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
        total,
        length,
        read,
        layout=f"channels from {names[0]} to {names[-1]}, {reason}",
        variable=",".join(dict.fromkeys(s.variable for s in streams if s.variable)) or None,
        sample_rate=shared_hertz("sample rate", [stream.sample_rate for stream in streams], names),
        frequency=shared_hertz("frequency", [stream.frequency for stream in streams], names),
        other_files=tuple(path for stream in streams for path in stream.other_files),
        cut_short=next((stream.cut_short for stream in streams if stream.cut_short), None),
        absent=frozenset(absent),
    )


def shared_hertz(quantity: str, values: list[float | None], names: Sequence[str]) -> float | None:
    known = [(value, name) for value, name in zip(values, names, strict=True) if value]
    for value, name in known[1:]:
        if not math.isclose(value, known[0][0], rel_tol=_SAME_HERTZ):
            raise InputError(
                f"The {quantity} is {known[0][0]:.10g} Hz in {known[0][1]} but {value:.10g} Hz in "
                f"{name}. Give channels that were recorded together."
            )
    return known[0][0] if known else None


def end_to_end(streams: Sequence[Stream]) -> Stream:
    """One stream that runs through them all in turn. They have the same channels."""
    firsts = [0, *itertools.accumulate(stream.length for stream in streams)]

    def read(channels: list[int], start: int, stop: int) -> Values:
        touched = slice(bisect.bisect_right(firsts, start) - 1, bisect.bisect_left(firsts, stop))
        parts = [
            stream.read(channels, max(start - first, 0), min(stop - first, stream.length))
            for stream, first in zip(streams[touched], firsts[touched], strict=True)
            if stream.length
        ]
        return np.concatenate(parts, axis=1) if parts[1:] else parts[0]

    return replace(streams[0], length=firsts[-1], read=read)


def excerpt(stream: Stream, first: int, length: int) -> Stream:
    def read(channels: list[int], start: int, stop: int) -> Values:
        return stream.read(channels, first + start, first + stop)

    return replace(stream, length=length, read=read)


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
        return replace(stream, length=half, read=read, layout="I and Q alternate in time", runs=())
    order = "I, Q, I, Q, ..." if iq == "pairs" else "every I, then every Q"
    absent = frozenset(c // 2 if iq == "pairs" else c % half for c in stream.absent)
    layout = f"{number} real channels as {order}"
    return replace(stream, channels=half, read=read, layout=layout, absent=absent, place=None)
