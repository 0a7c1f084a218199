"""KrakenSDR frames, as the Heimdall firmware writes them.

The header's layout is from Firmware/_daq_core/iq_header.h in krakenrf/heimdall_daq_fw.
"""

import io
import math
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from beamdsl._errors import InputError
from beamdsl._recordings.formats.binary import Read, Region, SampleType
from beamdsl._recordings.request import option

SYNC = struct.pack("<I", 0x2BF7B95A)
DOA_FILES = (
    "The .iq files of krakensdr_doa hold one channel, which is too few for beamforming, and "
    f"are read with {option('format', 'cf64')}. For every channel, save Heimdall's frames."
)
# Only the fields of Header are unpacked. The C struct is padded at bytes 36 and 68.
_HEADER = struct.Struct("<4sI20xI8xQ8xQI4xQ4xI12xII128xII4xI772x")
_DATA_FRAME = 0
SAMPLE_TYPES = {32: SampleType(np.dtype("<f4"), True), 8: SampleType(np.dtype("u1"), True)}
_RECORDER_PADDING = 1 << 18  # Heimdall's iq_recorder.py leaves these zeros after each frame.
# A pipe has no size to check a header against. Heimdall's longest frames are under 200 MB.
_LARGEST_PIPED_FRAME = 1 << 29


class Header(NamedTuple):
    sync: bytes
    frame_type: int
    channels: int
    frequency: int
    sample_rate: int
    length: int
    time: int
    counter: int  # It counts frames of every type.
    bits: int
    overdriven: int
    in_step: int
    calibrated: int
    noise_source_on: int

    @property
    def payload_size(self) -> int:
        return self.channels * self.length * 2 * self.bits // 8

    @property
    def has_samples(self) -> bool:
        return self.frame_type == _DATA_FRAME and not self.noise_source_on and self.length > 0


class Frame(NamedTuple):
    header: Header
    payload: Region
    start: int = 0  # The number of its first sample in the recording.
    flaws: tuple[str, ...] = ()


def when_begun(file: Region) -> tuple[float, float]:
    data = file.read(0, min(_HEADER.size, file.size))
    if len(data) < _HEADER.size or not data.startswith(SYNC):
        return math.inf, math.inf
    header = Header(*_HEADER.unpack(data))
    return header.time, header.counter


def file_frames(whole: Region) -> Iterator[Frame | str]:
    def payload(size: int) -> Region | None:
        offset = whole.file.tell()
        if offset + size > whole.size:
            return None
        whole.file.seek(offset + size)
        return whole.part(offset, size)

    whole.file.seek(0)
    return _frames(whole.name, whole.file.read, payload)


def pipe_frames(name: str, read: Read) -> Iterator[Frame | str]:
    def payload(size: int) -> Region | None:
        data = read(size) if size <= _LARGEST_PIPED_FRAME else b""
        return Region.whole(name, io.BytesIO(data)) if len(data) == size else None

    return _frames(name, read, payload)


def _frames(
    name: str, read: Read, payload: Callable[[int], Region | None]
) -> Iterator[Frame | str]:
    """Each frame, and then the reason if they end badly."""
    offset = 0
    while data := read(_HEADER.size):
        if offset and not data.strip(b"\0"):
            data += read(_RECORDER_PADDING - len(data))
            if data == bytes(len(data)):
                offset += len(data)
                continue
        if not SYNC.startswith(data[: len(SYNC)]):
            if not offset:
                raise InputError(f"{name} does not start as KrakenSDR frames do. {DOA_FILES}")
            yield f"{name} is damaged: there is no frame's sync word at byte {offset:,}."
            return
        if len(data) < _HEADER.size:
            yield f"{name} is truncated: the frame at byte {offset:,} has no whole header."
            return
        header = Header(*_HEADER.unpack(data))
        samples = payload(header.payload_size)
        if samples is None:
            yield (
                f"{name} is truncated or damaged: the frame at byte {offset:,} claims "
                f"{header.channels:,} channels of {header.length:,} samples, which do not fit."
            )
            return
        yield Frame(header, samples)
        offset += _HEADER.size + header.payload_size
