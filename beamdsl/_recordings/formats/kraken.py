"""KrakenSDR recordings: their data frames as one stream, and what the receiver flagged in them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.binary import Read, Region
from beamdsl._recordings.formats.kraken_frames import (
    SAMPLE_TYPES,
    Frame,
    Header,
    file_frames,
    pipe_frames,
    when_begun,
)
from beamdsl._recordings.request import STEADY_PART, Request
from beamdsl._recordings.stream import Stream, Values, end_to_end, hertz

_COUNTER_RANGE = 1 << 32

_RETUNED = "The receiver was retuned {where}. " + STEADY_PART
_LOST = "Frames were lost or are out of order {where}, so time jumps there. " + STEADY_PART
_OUT_OF_STEP = (
    "The receiver flagged its channels as out of step {where}, so one source may look like "
    "several. Use frames from after it has synchronised, or try align_channels (--align)."
)
_UNCALIBRATED = (
    "The receiver flagged its phases as not calibrated {where}, so directions will be wrong. "
    "Use frames from after it has calibrated itself, or give no array."
)
_CLIPPED = "The receiver flagged clipping {where}. Lower its gain."


class _DataFrames:
    """The frames that have samples. Afterwards, `cut_short` says why they ended early."""

    def __init__(self, frames: Iterable[Frame | str], name: object) -> None:
        self.frames, self.name = frames, name
        self.skipped = 0
        self.cut_short: str | None = None

    def __iter__(self) -> Iterator[Frame]:
        start, counter, jumped = 0, None, False
        last: Header | None = None
        for frame in self.frames:
            if isinstance(frame, str):
                self.cut_short = frame
                break
            header = frame.header
            # Writers that do not keep the counter leave it the same throughout.
            jumped |= counter is not None and (header.counter - counter) % _COUNTER_RANGE > 1
            counter = header.counter
            if not header.has_samples:
                self.skipped += 1
                continue
            _check(frame, last or header)
            flaws = _flaws(header, last or header, jumped and last is not None)
            yield frame._replace(start=start, flaws=flaws)
            start, last, jumped = start + header.length, header, False
        if last is None:
            raise InputError(
                f"{self.cut_short} Copy or record it again."
                if self.cut_short
                else f"{self.name} has no data frames, only {self.skipped} calibration or dummy "
                "frames. Record again once the receiver has calibrated itself."
            )


def open_kraken(paths: Sequence[Path], request: Request) -> Stream:
    """The data frames of the files, one after another."""
    files = [Region.whole(path, request.open(path)) for path in paths]
    files.sort(key=when_begun)
    found = _DataFrames(itertools.chain.from_iterable(map(file_frames, files)), paths[0])
    frames = []
    for frame in found:
        frames.append(frame)
        if request.stop is not None and frame.start + frame.header.length >= request.stop:
            break
    used = [frame for frame in frames if frame.start + frame.header.length > request.start]
    flawed: dict[str, list[Frame]] = {}
    for frame in used:
        for flaw in _within(frame, request):
            flawed.setdefault(flaw, []).append(frame)
    for flaw, those in flawed.items():
        first, last = those[0], those[-1]
        span = f"samples {first.start:,} to {last.start + last.header.length - 1:,}"
        where = f"in {len(those):,} of {len(used):,} frames ({span}, from {first.payload.name} on)"
        if flaw in (_LOST, _RETUNED):
            more = f" and at {len(those) - 1:,} later places" if those[1:] else ""
            where = f"at sample {first.start:,} (in {first.payload.name}){more}"
        warn(flaw.format(where=where))
    tuning = _stream((used or frames)[0])
    return replace(
        end_to_end([_stream(frame) for frame in frames]),
        layout=f"data frames: {len(used)}; calibration and dummy frames skipped: {found.skipped}",
        sample_rate=tuning.sample_rate,
        frequency=tuning.frequency,
        cut_short=found.cut_short,
    )


def pipe_kraken(read: Read, name: str, request: Request) -> Iterator[Stream]:
    """Each data frame that a pipe carries. A flaw is reported when it is first met."""
    found = _DataFrames(pipe_frames(name, read), name)
    reported = set()
    for frame in found:
        for flaw in _within(frame, request):
            if flaw not in reported:
                reported.add(flaw)
                warn(flaw.format(where=f"at sample {frame.start:,} of {name}"))
        yield _stream(frame)
    if found.cut_short:
        yield replace(_stream(frame), length=0, cut_short=found.cut_short)


def _check(frame: Frame, before: Header) -> None:
    header, name = frame.header, frame.payload.name
    if header.bits not in SAMPLE_TYPES or not header.channels:
        raise InputError(
            f"{name} is damaged: a data frame claims {header.channels} channels of "
            f"{header.bits}-bit samples, where Heimdall writes 8 or 32 bits."
        )
    if header.channels != before.channels:
        raise InputError(
            f"{name} changes from {before.channels} channels to {header.channels}. "
            "Give frames from one recording."
        )


def _flaws(header: Header, before: Header, jumped: bool) -> tuple[str, ...]:
    found = {
        _RETUNED: (header.frequency, header.sample_rate) != (before.frequency, before.sample_rate),
        _LOST: jumped,
        _OUT_OF_STEP: not header.in_step,
        _UNCALIBRATED: header.in_step and not header.calibrated,
        _CLIPPED: header.overdriven,
    }
    return tuple(flaw for flaw, is_found in found.items() if is_found)


def _within(frame: Frame, request: Request) -> Iterable[str]:
    """The flaws that touch the samples asked for. A retuning or a loss lies before its frame."""
    if frame.start + frame.header.length <= request.start:
        return ()
    is_first = frame.start <= request.start
    return (flaw for flaw in frame.flaws if not (is_first and flaw in (_LOST, _RETUNED)))


def _stream(frame: Frame) -> Stream:
    header = frame.header
    kind = SAMPLE_TYPES[header.bits]

    def read(channels: list[int], start: int, stop: int) -> Values:
        shape = header.channels, header.length, 2
        key = channels, slice(start, stop), slice(0, 2)
        return kind.decode(frame.payload.take(shape, kind.component, key))

    rate, frequency = hertz(header.sample_rate), hertz(header.frequency)
    return Stream(header.channels, header.length, read, sample_rate=rate, frequency=frequency)
