"""Headerless I/Q, as GNU Radio, USRP and RTL-SDR tools write it."""

import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import telltales
from beamdsl._recordings.formats.binary import Read, Region, SampleType, interleaved
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values

_PROBE_BYTES = 1 << 14
# Integers or random bytes, read as floats, are wild about half of the time, or more.
_MOST_WILD = 0.1
# A few small integers can look like floats by chance. Real floats use most byte values.
_FEWEST_BYTE_VALUES = 16
_MOST_SEARCHED_FOR_NUMBERS = 1 << 25  # Values; this takes a fraction of a second.
_SEARCH_STEP = 1 << 16
_ADVICE = f"Give the sample type with {option('format')}: cf32, cf64, ci16, ci8 or cu8."


def open_raw(path: Path, request: Request, type_name: str) -> Stream:
    return _Reader(type_name, request).stream(Region.whole(path, request.open(path)))


def pipe_raw(read: Read, name: str, request: Request, type_name: str) -> Iterator[Stream]:
    """Consecutive pieces of what a pipe carries, each of one block."""
    reader = _Reader(type_name, request)
    size = reader.step * (request.block or 1) * (2 if request.iq == "time" else 1)
    cut = f"{name} ends inside a sample: it was cut off, or its type or channel count is wrong."
    while data := read(size):
        piece = reader.stream(Region.whole(name, io.BytesIO(data)))
        yield replace(piece, cut_short=cut) if piece.cut_short else piece


class _Reader:
    """Nothing in raw I/Q names its type, so the first numbers that are read are checked."""

    def __init__(self, type_name: str, request: Request) -> None:
        kind = SampleType.named(type_name)
        assert kind is not None
        self.type_name, self.kind, self.start = type_name, kind, request.start
        self.channels = request.interleaved or 1
        self.step = self.channels * kind.size
        self.is_checked = False

    def stream(self, region: Region) -> Stream:
        stream = interleaved(region, self.kind, self.channels)

        def read(channels: list[int], start: int, stop: int) -> Values:
            values = stream.read(channels, start, stop)
            if not self.is_checked:
                self.is_checked = True
                first = values[:, : _PROBE_BYTES // self.step + 1]
                data = region.read(start * self.step, first.shape[1] * self.step)
                self._check_type(data, values, f"{region.name} does not look like {self.type_name}")
                if np.isnan(first[:, 0]).any() and np.isnan(first).mean() > _MOST_WILD:
                    blocks = self._ahead(stream, channels, start)
                    raise InputError(
                        telltales.describe_leading_nans(region.name, blocks, channels, self.start)
                    )
            return values

        return replace(stream, read=read)

    def _ahead(self, stream: Stream, channels: list[int], start: int) -> Iterator[Values]:
        stop = min(stream.length, start + _MOST_SEARCHED_FOR_NUMBERS // self.channels)
        for first in range(start, stop, _SEARCH_STEP):
            yield stream.read(channels, first, min(first + _SEARCH_STEP, stop))

    def _check_type(self, data: bytes, values: Values, doubt: str) -> None:
        if self.kind.component.kind != "f":
            _check_integers(data, values, self.kind, doubt)
        elif telltales.share_of_wild_floats(data, self.kind.component) > _MOST_WILD:
            raise InputError(f"{doubt}: many values are huge or vanishingly small. {_ADVICE}")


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
