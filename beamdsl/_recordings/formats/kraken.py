"""KrakenSDR frames, as the Heimdall firmware writes them.

The header's layout is from Firmware/_daq_core/iq_header.h in krakenrf/heimdall_daq_fw.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.binary import Region, SampleType
from beamdsl._recordings.request import Request
from beamdsl._recordings.stream import Stream, Values, end_to_end, hertz

SYNC = struct.pack("<I", 0x2BF7B95A)
# Only the fields of _Header are unpacked. The C struct is padded at bytes 36 and 68.
_HEADER = struct.Struct("<4sI20xI8xQ8xQI32xII128xI8xI772x")
_DATA_FRAME = 0
_SAMPLE_TYPES = {32: SampleType(np.dtype("<f4"), True), 8: SampleType(np.dtype("u1"), True)}
_RECORDER_PADDING = 1 << 18  # Heimdall's iq_recorder.py leaves these zeros after each frame.


class _Header(NamedTuple):
    sync: bytes
    frame_type: int
    channels: int
    frequency: int
    sample_rate: int
    length: int
    bits: int
    overdriven: int
    in_step: int
    noise_source_on: int

    @property
    def payload_size(self) -> int:
        return self.channels * self.length * 2 * self.bits // 8


class _Frame(NamedTuple):
    header: _Header
    payload: Region


def open_kraken(paths: Sequence[Path], request: Request) -> Stream:
    """The data frames of the files, one after another."""
    frames: list[_Frame] = []
    skipped = length = 0
    cut_short = None
    for frame in (frame for path in paths for frame in _frames(path, request)):
        if isinstance(frame, str):
            cut_short = frame
            break
        header = frame.header
        if header.frame_type != _DATA_FRAME or header.noise_source_on or not header.length:
            skipped += 1
            continue
        _check(frame, frames[0].header if frames else header)
        frames.append(frame)
        length += header.length
        if request.stop is not None and length >= request.stop:
            break
    if not frames:
        raise InputError(
            f"{cut_short} Copy or record it again."
            if cut_short
            else f"{paths[0]} has no data frames, only {skipped} calibration or dummy frames. "
            "Record again once the receiver has calibrated itself."
        )
    ends = np.cumsum([frame.header.length for frame in frames])
    used = [f.header for f, end in zip(frames, ends, strict=True) if end > request.start]
    _warn_of_flags(used, paths[0])
    first = used[0] if used else frames[0].header
    return replace(
        end_to_end([_stream(frame) for frame in frames]),
        layout=f"data frames: {len(used)}; calibration and dummy frames skipped: {skipped}",
        sample_rate=hertz(first.sample_rate),
        frequency=hertz(first.frequency),
        cut_short=cut_short,
    )


def _frames(path: Path, request: Request) -> Iterator[_Frame | str]:
    """Each frame, and then the reason if the file ends badly."""
    whole = Region.whole(path, request.open(path))
    offset = 0
    while offset < whole.size:
        data = whole.read(offset, min(_HEADER.size, whole.size - offset))
        if not data.startswith(SYNC):
            padding = whole.read(offset, min(_RECORDER_PADDING, whole.size - offset))
            if offset == 0 or padding != bytes(_RECORDER_PADDING):
                yield f"{path} is damaged or not KrakenSDR frames: no sync word at byte {offset:,}."
                return
            offset += _RECORDER_PADDING
            if offset == whole.size:
                return
            data = whole.read(offset, min(_HEADER.size, whole.size - offset))
        if len(data) < _HEADER.size or not data.startswith(SYNC):
            yield f"{path} is truncated: the frame at byte {offset:,} has no whole header."
            return
        header = _Header(*_HEADER.unpack(data))
        if offset + _HEADER.size + header.payload_size > whole.size:
            yield (
                f"{path} is truncated or damaged: the frame at byte {offset:,} claims "
                f"{header.channels:,} channels of {header.length:,} samples, which do not fit."
            )
            return
        yield _Frame(header, whole.part(offset + _HEADER.size, header.payload_size))
        offset += _HEADER.size + header.payload_size


def _check(frame: _Frame, first: _Header) -> None:
    header, name = frame.header, frame.payload.name
    if header.bits not in _SAMPLE_TYPES or not header.channels:
        raise InputError(
            f"{name} is damaged: a data frame claims {header.channels} channels of "
            f"{header.bits}-bit samples, where Heimdall writes 8 or 32 bits."
        )
    if header.channels != first.channels:
        raise InputError(
            f"{name} changes from {first.channels} channels to {header.channels}. "
            "Give frames from one recording."
        )


def _warn_of_flags(headers: list[_Header], path: Path) -> None:
    advice = "Choose a steady part with start= and count= (--start, --count)."
    if len({(header.frequency, header.sample_rate) for header in headers}) > 1:
        warn(f"The receiver was retuned during {path}. {advice}")
    if len({header.in_step for header in headers}) > 1:
        warn(f"Some frames of {path} were taken while its channels were out of step. {advice}")
    if overdriven := sum(header.overdriven != 0 for header in headers):
        warn(f"The receiver flagged clipping in {overdriven} frames of {path}. Lower its gain.")


def _stream(frame: _Frame) -> Stream:
    header = frame.header
    kind = _SAMPLE_TYPES[header.bits]

    def read(channels: list[int], start: int, stop: int) -> Values:
        shape, key = (
            (header.channels, header.length, 2),
            (channels, slice(start, stop), slice(0, 2)),
        )
        return kind.decode(frame.payload.take(shape, kind.component, key))

    return Stream(header.channels, header.length, read)
