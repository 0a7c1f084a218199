"""The samples of one SigMF recording, as its core and spatial metadata describe them."""

import hashlib
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sigmf import SigMFFile

from beamdsl._checks import real_number, whole_number
from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.binary import Region, SampleType, interleaved
from beamdsl._recordings.formats.telltales import watched_for_lost_signs
from beamdsl._recordings.request import MOST_CHANNELS, STEADY_PART, Request, option
from beamdsl._recordings.stream import Stream, Values, end_to_end, excerpt, hertz

_HASH_BLOCK = 1 << 23
_KNOWN_EXTENSIONS = ("core", "spatial")


@dataclass(frozen=True)
class _Capture:
    first: int
    header_bytes: int
    frequency: float | None
    phase_offset: float  # In degrees.
    is_calibration: bool
    global_index: int | None  # The number that the receiver gave to its first sample.


def warn_of_needed_extensions(fields: dict[str, Any], name: str) -> None:
    listed = fields.get("core:extensions") or []
    if isinstance(listed, dict):  # Before version 1.0, each name had a version or "optional".
        listed = [{"name": key, "optional": value == "optional"} for key, value in listed.items()]
    needed = [
        repr(entry.get("name"))
        for entry in listed
        if isinstance(entry, dict)
        and entry.get("optional", True) in (False, "false")
        and entry.get("name") not in _KNOWN_EXTENSIONS
    ]
    if needed:
        warn(
            f"{name} marks the SigMF extension {' and '.join(needed)} as not optional, but beamdsl "
            "does not know it. Check that it does not change what the samples mean."
        )


def described_samples(stored: dict[str, Any], name: str, data: Region, request: Request) -> Stream:
    metadata = SigMFFile(metadata=stored)
    fields = metadata.get_global_info()

    def number(owner: dict[str, Any], key: str, least: int = 0, most: int | None = None) -> int:
        value = owner.get(key, least)
        return whole_number(f"{key} in {name}", value, at_least=least, at_most=most)

    datatype = fields.get("core:datatype")
    kind = SampleType.named(str(datatype))
    if kind is None:
        raise InputError(
            f"{name} gives the core:datatype {datatype!r}, which is not a SigMF type such as "
            "cf32_le or ci16_le."
        )
    starts = [number(capture, "core:sample_start") for capture in metadata.get_captures()]
    # Sample numbers should count from core:offset, but some writers count from zero.
    origin = min([number(fields, "core:offset"), *starts])
    captures = [
        _Capture(
            start - origin,
            number(own, "core:header_bytes"),
            hertz(own.get("core:frequency")),
            real_number(f"spatial:phase_offset in {name}", own.get("spatial:phase_offset") or 0),
            "spatial:calibration" in own,
            index if isinstance(index := own.get("core:global_index"), int) else None,
        )
        for start, own in zip(starts, metadata.get_captures(), strict=True)
    ]
    samples = data.part(0, max(data.size - number(fields, "core:trailing_bytes"), 0))
    stream = _without_headers(samples, kind, number(fields, "core:num_channels", 1), captures)
    if kind.component.kind != "f":
        doubt = f"{data.name} does not look like {datatype}"
        stream = watched_for_lost_signs(stream, kind.bits, doubt, f"Check core:datatype in {name}.")
    layout = f"{datatype}, {stream.layout}"
    if any(capture.phase_offset for capture in captures):
        if kind.is_complex:
            stream, layout = _phase_aligned(stream, captures), f"{layout}, phase offset undone"
        else:
            warn(f"{name} gives a spatial:phase_offset, which cannot be undone on real samples.")

    def read(channels: list[int], start: int, stop: int) -> Values:
        if fields.get("core:sha512") and not (request.count or request.block or start):
            _verify(data, str(fields["core:sha512"]))
        return stream.read(channels, start, stop)

    used = _used(captures, request)
    _warn_of_changes(used, name)
    is_placed = "spatial:channel_index" in fields
    return replace(
        stream,
        read=read,
        layout=layout,
        sample_rate=hertz(fields.get("core:sample_rate")),
        frequency=_frequency(captures, request),
        place=number(fields, "spatial:channel_index", most=MOST_CHANNELS) if is_placed else None,
    )


def _without_headers(
    data: Region, kind: SampleType, channels: int, captures: list[_Capture]
) -> Stream:
    parts = []
    offset = first = 0
    for capture in captures:
        size = (capture.first - first) * channels * kind.size
        if size < 0 or offset + size + capture.header_bytes > data.size:
            raise InputError(
                f"{data.name} is truncated, or its metadata is wrong: the capture at sample "
                f"{capture.first:,} is past its end or out of order."
            )
        if capture.header_bytes:
            parts.append(interleaved(data.part(offset, size), kind, channels))
            offset, first = offset + size + capture.header_bytes, capture.first
    last = interleaved(data.part(offset, data.size - offset), kind, channels)
    return replace(end_to_end([*parts, last]), cut_short=last.cut_short)


def _phase_aligned(stream: Stream, captures: list[_Capture]) -> Stream:
    """Each capture times exp(-i × its phase offset), as the spatial extension prescribes."""

    def rotated(first: int, stop: int, degrees: float) -> Stream:
        part, factor = excerpt(stream, first, stop - first), np.exp(-1j * math.radians(degrees))
        return replace(part, read=lambda *which: part.read(*which) * complex(factor))

    edges = [0, *(min(capture.first, stream.length) for capture in captures), stream.length]
    offsets = [0, *(capture.phase_offset for capture in captures)]
    return end_to_end(list(map(rotated, edges, edges[1:], offsets)))


def _used(captures: list[_Capture], request: Request) -> list[_Capture]:
    """The captures that hold the samples asked for."""
    current = [capture for capture in captures if capture.first <= request.start][-1:]
    return current + [capture for capture in captures if request.has_both_sides_of(capture.first)]


def _frequency(captures: list[_Capture], request: Request) -> float | None:
    tuned = _used([capture for capture in captures if capture.frequency], request)
    return tuned[0].frequency if tuned else None


def _warn_of_changes(used: list[_Capture], name: str) -> None:
    tuned = [capture for capture in used if capture.frequency]
    timed = [(c, c.global_index - c.first) for c in used if c.global_index is not None]
    changes = {
        "The receiver was retuned": [c for c in tuned if c.frequency != tuned[0].frequency],
        "Samples were lost": [c for (_, was), (c, now) in itertools.pairwise(timed) if now != was],
        "A calibration signal begins": [capture for capture in used if capture.is_calibration],
    }
    for event, captures in changes.items():
        if captures:
            warn(f"{event} at sample {captures[0].first:,} of {name}. {STEADY_PART}")


def _verify(data: Region, expected: str) -> None:
    digest = hashlib.sha512()
    for offset in range(0, data.size, _HASH_BLOCK):
        digest.update(data.read(offset, min(_HASH_BLOCK, data.size - offset)))
    if digest.hexdigest() != expected.lower():
        raise InputError(
            f"{data.name} is truncated or changed: it does not match its core:sha512. Copy it "
            f"again, or read part of it unchecked with {option('count')}."
        )
