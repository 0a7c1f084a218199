"""Digital RF: HDF5 files that each hold a short time of one folder's channels.

`rf_data` is samples × subchannels. Each row of `rf_data_index` starts a run of consecutive
samples, with its number since 1970 and its row in `rf_data`.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.variable import Variable
from beamdsl._recordings.request import STEADY_PART, Request
from beamdsl._recordings.stream import Stream, end_to_end, excerpt, shared_hertz

DATA, INDEX, PROPERTIES = "rf_data", "rf_data_index", "drf_properties.h5"
_FILE_NAME = re.compile(r"rf@([0-9]+\.[0-9]+)\.h5")
_TIME_FOLDER = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9-]+")

Part = tuple[Path, Stream]


class _Run(NamedTuple):
    begin: int  # In samples since 1970.
    end: int
    row: int  # Its first sample, among those of the joined files.


def read_index(index: Variable, stream: Stream, path: Path) -> tuple[tuple[int, int], ...]:
    """The rows of a file's index."""
    if index.shape[1:] == (2,) and 0 < index.shape[0] <= stream.length:
        begins, rows = index.values((slice(0, index.shape[0]), slice(0, 2))).T.tolist()
        if rows[0] == 0 and rows == sorted(set(rows)) and rows[-1] < stream.length:
            return tuple(zip(map(int, begins), map(int, rows), strict=True))
    raise InputError(f"{path} is damaged: {INDEX} does not fit {DATA}. Copy it again.")


def joined(parts: Sequence[Part], request: Request) -> list[Part]:
    """A stream for each channel folder, with its files in turn, over the times that all have."""
    folders = _by_folder(parts)
    runs = [_runs(files) for files in folders]
    shared = [(run.begin, run.end) for run in runs[0]]
    for others in runs[1:]:
        overlaps = ((max(a, run.begin), min(b, run.end)) for a, b in shared for run in others)
        shared = [(begin, end) for begin, end in overlaps if begin < end]
    names = f"{folders[0][0][0]} and {folders[-1][0][0]}"
    if not shared:
        raise InputError(
            f"{names} are different Digital RF channels, but they have no time in common. Give "
            "each channel's files for the same time, and keep consecutive files in one folder."
        )
    kept = sum(end - begin for begin, end in shared)
    if any(sum(run.end - run.begin for run in own) > kept for own in runs):
        warn(f"{names} cover different times, so only the {kept:,} samples in common are used.")
    _warn_of_gaps(shared, request, folders[0][0][0])
    return [_during(shared, files, own) for files, own in zip(folders, runs, strict=True)]


def _span(stream: Stream) -> range:
    begin, row = stream.runs[-1]
    return range(stream.runs[0][0], begin + stream.length - row)


def _by_folder(parts: Sequence[Part]) -> list[list[Part]]:
    """Each channel's files, in time order. Renamed files of one time are different channels."""
    folders: dict[object, list[Part]] = {}
    for path, stream in parts:
        folder = path.absolute().parent
        key = folder.parent if _TIME_FOLDER.fullmatch(folder.name) else folder
        if not _FILE_NAME.fullmatch(path.name):
            own, spans = _span(stream), (_span(other) for _, other in folders.get(key, ()))
            key = path if any(s.start in own or own.start in s for s in spans) else key
        folders.setdefault(key, []).append((path, stream))

    def when(part: Part) -> tuple[int, float]:
        name = _FILE_NAME.fullmatch(part[0].name)
        return _span(part[1]).start, float(name[1]) if name else 0

    return [sorted(files, key=when) for files in folders.values()]


def _runs(files: Sequence[Part]) -> list[_Run]:
    runs: list[_Run] = []
    passed = 0
    for path, stream in files:
        if stream.channels != files[0][1].channels:
            raise InputError(f"{path} has other channels than {files[0][0]}. Give one recording.")
        rows = [row for _, row in stream.runs]
        for (begin, row), stop in zip(stream.runs, [*rows[1:], stream.length], strict=True):
            if runs and begin <= runs[-1].end:
                runs[-1] = runs[-1]._replace(end=runs[-1].end + stop - row)
            else:
                runs.append(_Run(begin, begin + stop - row, passed + row))
        passed += stream.length
    return runs


def _warn_of_gaps(spans: Sequence[tuple[int, int]], request: Request, path: Path) -> None:
    sample = 0
    for (begin, end), (resumed, _) in itertools.pairwise(spans):
        sample += end - begin
        if request.has_both_sides_of(sample):
            warn(
                f"The recording that begins with {path} lacks {resumed - end:,} samples before "
                f"sample {sample:,}, so time jumps there. {STEADY_PART}"
            )
            return


def _during(spans: Sequence[tuple[int, int]], files: Sequence[Part], runs: list[_Run]) -> Part:
    streams, names = [stream for _, stream in files], [str(path) for path, _ in files]
    shared_hertz("sample rate", [stream.sample_rate for stream in streams], names)
    whole, pieces, waiting = end_to_end(streams), [], iter(runs)
    run = next(waiting)
    for begin, end in spans:
        while run.end <= begin:
            run = next(waiting)
        pieces.append(excerpt(whole, run.row + begin - run.begin, end - begin))
    layout = f"Digital RF; files in turn: {len(files)}; subchannels: {whole.channels}"
    return files[0][0], replace(end_to_end(pieces), layout=layout)
