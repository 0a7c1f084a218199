"""Headerless I/Q, as GNU Radio, USRP and RTL-SDR tools write it."""

import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import telltales
from beamdsl._recordings.formats.binary import Read, Region, SampleType, interleaved
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values

_PROBE_BYTES = 1 << 14
# Integers or random bytes, read as floats, are wild half of the time or more.
_MOST_WILD = 0.1
# A few small integers can look like floats by chance. Real floats use most byte values.
_FEWEST_BYTE_VALUES = 16
_MOST_SEARCHED_FOR_NUMBERS = 1 << 25  # Values; this takes a fraction of a second.
_SEARCH_STEP = 1 << 16
_ADVICE = f"Give the sample type with {option('format')}: cf32, cf64, ci16, ci8 or cu8."


def open_raw(path: Path, request: Request, type_name: str) -> Stream:
    whole = Region.whole(path, request.open(path))
    return _stream(whole, type_name, request, telltales.once(_check))


def pipe_raw(read: Read, name: str, request: Request, type_name: str) -> Iterator[Stream]:
    """Consecutive pieces of what a pipe carries, each of one block."""
    check = telltales.once(_check)
    size = _sample_type(type_name).size * (request.interleaved or 1) * (request.block or 1)
    size *= 2 if request.iq == "time" else 1
    while data := read(size):
        piece = _stream(Region.whole(name, io.BytesIO(data)), type_name, request, check)
        if piece.cut_short:
            piece = replace(
                piece,
                cut_short=f"{name} ends inside a sample: it was cut off, or its sample type or "
                "channel count is wrong.",
            )
        yield piece


def _sample_type(type_name: str) -> SampleType:
    kind = SampleType.named(type_name)
    assert kind is not None
    return kind


def _stream(region: Region, type_name: str, request: Request, check: Callable[..., None]) -> Stream:
    stream = interleaved(region, _sample_type(type_name), request.interleaved or 1)

    def read(channels: list[int], start: int, stop: int) -> Values:
        values = stream.read(channels, start, stop)
        check(region, type_name, stream, channels, start, values, request)
        return values

    return replace(stream, read=read)


def _check(
    region: Region,
    type_name: str,
    stream: Stream,
    channels: list[int],
    start: int,
    values: Values,
    request: Request,
) -> None:
    """Nothing in raw I/Q names its type, but the wrong type gives telltale numbers."""
    kind, doubt = _sample_type(type_name), f"{region.name} does not look like {type_name}"
    step = stream.channels * kind.size
    probed = min(values.shape[1], _PROBE_BYTES // step + 1)
    data = region.read(start * step, probed * step)
    if kind.component.kind != "f":
        _check_integers(data, values, kind, doubt)
    elif telltales.share_of_wild_floats(data, kind.component) > _MOST_WILD:
        raise InputError(f"{doubt}: many values are huge or vanishingly small. {_ADVICE}")
    elif np.isnan(values[:, 0]).any() and np.isnan(values[:, :probed]).mean() > _MOST_WILD:
        stop = min(stream.length, start + _MOST_SEARCHED_FOR_NUMBERS // stream.channels)
        blocks = (
            stream.read(channels, first, min(first + _SEARCH_STEP, stop))
            for first in range(start, stop, _SEARCH_STEP)
        )
        raise InputError(
            telltales.describe_leading_nans(region.name, blocks, channels, request.start)
        )


def _check_integers(data: bytes, values: Values, kind: SampleType, doubt: str) -> None:
    if len(data) < 2 * telltales.FEWEST_NUMBERS:
        return
    if telltales.share_of_wild_floats(data, "<f4") == 0 and len(set(data)) > _FEWEST_BYTE_VALUES:
        warn(f"{doubt}: its bytes read well as 32-bit floats. {_ADVICE}")
    elif (
        kind.size == 2
        and kind.is_complex
        and telltales.are_halves_of_words(values[:, :_PROBE_BYTES])
    ):
        warn(f"{doubt}: its I and Q look like the two bytes of 16-bit values. {_ADVICE}")
    else:
        telltales.warn_if_signs_lost(values, kind.bits, doubt, _ADVICE)
