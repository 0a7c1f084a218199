"""Read a recording of any length, from files or a pipe, a block at a time."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from beamdsl._checks import whole_number
from beamdsl._errors import InputError, warn
from beamdsl._recordings import selection
from beamdsl._recordings.formats.detection import format_name, open_pipe
from beamdsl._recordings.paths import STANDARD_INPUT, existing_files, given_paths, is_pipe
from beamdsl._recordings.request import Request
from beamdsl._recordings.stream import Stream, Values
from beamdsl._runtime.files import PathLike


@dataclass(frozen=True)
class Blocks:
    """Iterate once, for writable complex arrays of shape (channels, n) with any strides."""

    source: str
    format: str
    files: tuple[Path, ...]
    channels: list[int]
    absent_channels: tuple[int, ...]
    length: int | None  # How many samples will come; a pipe cannot say.
    sample_rate: float | None
    frequency: float | None
    _blocks: Iterator[Values]

    def __iter__(self) -> Iterator[Values]:
        return self._blocks


@contextmanager
def open_blocks(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    block: int = 32_768,
    format: str | None = None,
    **options: Any,
) -> Iterator[Blocks]:
    """What `load_recording` would give with these options, at most `block` samples at a time.

    The path "-" is standard input. It, or any other pipe, may carry raw I/Q or KrakenSDR frames.
    A recording that is cut short ends after its last whole sample or frame, with a warning.
    """
    block, paths = whole_number("block", block), given_paths(path_or_paths)
    known = None if format is None else format_name(format)
    request = Request.checked(format=known, block=block, **options)
    is_piped = len(paths) == 1 and is_pipe(paths[0])
    with request.open_files:
        if is_piped:
            source = name = "standard input" if paths[0] == STANDARD_INPUT else str(paths[0])
            pieces, formats = open_pipe(_pipe(paths[0], request), name, request)
        else:
            paths = existing_files(paths)
            source, name = selection.source_and_name(paths)
            whole, formats = selection.open_recording(paths, request)
            pieces = iter([whole])
        first = next(pieces)
        chosen = selection.chosen_channels(first, request, name)
        yield Blocks(
            source,
            formats,
            () if paths == [STANDARD_INPUT] else (*paths, *first.other_files),
            chosen,
            tuple(sorted(first.absent)),
            None if is_piped else selection.chosen_count(first.length, request, name),
            request.sample_rate or first.sample_rate,
            request.frequency or first.frequency,
            _blocks(itertools.chain([first], pieces), chosen, block, request, name),
        )


def _pipe(path: Path, request: Request) -> Any:
    if path != STANDARD_INPUT:
        try:
            return request.open_files.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe samples in, or name a file.")
    return sys.stdin.buffer


def _blocks(
    pieces: Iterable[Stream], channels: list[int], block: int, request: Request, name: str
) -> Iterator[Values]:
    passed = 0
    for piece in pieces:
        stop = min(piece.length, request.stop - passed) if request.stop else piece.length
        for start in range(max(request.start - passed, 0), stop, block):
            values = selection.read_channels(piece, channels, start, min(start + block, stop))
            if passed + start == request.start:
                selection.warn_if_real(values, request, name)
            yield selection.as_complex(values)
        passed += stop
        if passed == request.stop:
            return
        if piece.cut_short:
            warn(f"{piece.cut_short} The {passed:,} samples before that are whole.")
    selection.warn_if_fewer(selection.chosen_count(passed, request, name), request, name)
