"""Open files as one stream, and settle which of its channels and samples are to be read."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from beamdsl._checks import MAX_SENSORS
from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import digital_rf
from beamdsl._recordings.formats.detection import format_of, open_stream
from beamdsl._recordings.paths import intended_order
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values, are_placed, side_by_side


def open_recording(paths: Sequence[Path], request: Request) -> tuple[Stream, str]:
    """The files as one stream, and the names of their formats."""
    paths = [path for path in paths if path.name != digital_rf.PROPERTIES] or paths
    kinds = [format_of(path, request) for path in paths]
    formats = ", ".join(dict.fromkeys(kinds))
    order = intended_order(paths)
    if set(kinds) == {"kraken"}:  # Each frame has every channel, so these follow in time.
        return open_stream([paths[place] for place in order], "kraken", request), formats
    parts = [(paths[at], open_stream([paths[at]], kinds[at], request)) for at in order]
    if all(stream.runs for _, stream in parts):
        parts = digital_rf.joined(parts, request)
    streams = [stream for _, stream in parts]
    if order != sorted(order) and len(parts) == len(paths) and not are_placed(streams):
        first = int(np.argmax(np.diff(np.argsort(order)) < 0))
        warn(
            f"The files are in alphabetical order, with {paths[first]} before "
            f"{paths[first + 1]}, so they are taken in the order of their numbers instead. List "
            f"them that way to confirm it, and choose any other order with {option('channels')}."
        )
    return side_by_side(streams, [str(path) for path, _ in parts]), formats


def source_and_name(paths: Iterable[Path]) -> tuple[str, str]:
    """Every path, for the result, and what a message calls them."""
    names = list(map(str, paths))
    return ", ".join(names), names[0] if len(names) == 1 else "The recording"


def chosen_channels(stream: Stream, request: Request, name: str) -> list[int]:
    if stream.length == 0:
        raise InputError(f"{stream.cut_short or f'{name} has no samples.'} Record it again.")
    if request.channels is None:
        if stream.channels - len(stream.absent) > MAX_SENSORS:
            raise InputError(
                f"{name} would have {stream.channels:,} sensors, and the most is {MAX_SENSORS:,}. "
                f"Check {option('sensor_axis')}, or choose some with {option('channels')}."
            )
        return [channel for channel in range(stream.channels) if channel not in stream.absent]
    if max(request.channels) >= stream.channels:
        has = f"channels 0 to {stream.channels - 1}" if stream.channels > 1 else "only channel 0"
        hint = f" For a raw file of several channels, give {option('interleaved')}."
        raise InputError(
            f"There is no channel {max(request.channels)}. {name} has {has}."
            + (hint if stream.channels == 1 else "")
        )
    if absent := stream.absent.intersection(request.channels):
        raise InputError(f"{name} has no samples for channel {min(absent)}. Leave that one out.")
    return list(request.channels)


def chosen_count(length: int, request: Request, name: str) -> int:
    """How many of the samples that were asked for lie within `length`."""
    rest = length - request.start
    if rest <= 0:
        raise InputError(f"{name} has {length:,} samples, so start must be below that.")
    return min(request.count or rest, rest)


def warn_if_fewer(count: int, request: Request, name: str) -> None:
    if request.count and request.count > count:
        warn(f"{name} ends after {count:,} of the {request.count:,} samples asked for.")


def read_channels(stream: Stream, channels: list[int], start: int, stop: int) -> Values:
    """Like `stream.read`, for channels in any order."""
    rising = sorted(channels)
    values = stream.read(rising, start, stop)
    return values if channels == rising else values[np.searchsorted(rising, channels)]


def warn_if_real(values: Values, request: Request, name: str) -> None:
    if not np.iscomplexobj(values) and request.iq != "none":
        warn(
            f"{name} is real-valued, but complex I/Q samples are expected. If I and Q are stored "
            f"side by side, say how with {option('iq')}: pairs, halves or time."
        )


def as_complex(values: Values, *requirements: str) -> Values:
    """Writable complex values, in single precision where that loses nothing."""
    is_single = np.result_type(values.dtype, np.complex64) == np.complex64
    needs: Any = ["W", "A", *requirements]
    return np.require(values, np.complex64 if is_single else np.complex128, needs)
