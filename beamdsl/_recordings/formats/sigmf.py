"""SigMF recordings, collections and archives.

The `sigmf` package supplies the metadata model. The samples are read here, because it reads one
recording from an archive of several, and unpacks a compressed archive whole.
"""

import hashlib
import json
import posixpath
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sigmf import SigMFFile

from beamdsl._checks import whole_number
from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats.binary import Region, SampleType, interleaved, zip_member
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values, end_to_end, hertz, side_by_side

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_MOST_METADATA_BYTES = 1 << 28
_HASH_BLOCK = 1 << 23

# Gives the bytes of a file that lies beside the metadata, on disk or in an archive.
_Finder = Callable[[str], Region]


def open_sigmf(path: Path, request: Request) -> Stream:
    if path.suffix not in (META, DATA, COLLECTION):
        return _archive(path, request)
    opened: list[Path] = []

    def find(name: str) -> Region:
        file = path.parent / name
        if not file.is_file():
            raise InputError(f"{path} needs the file {file}, which is missing. Put it there.")
        opened.append(file)
        return Region.whole(file, request.open(file))

    if path.suffix == COLLECTION:
        stream = _collection(path.name, find, request)
    else:
        stream = _recording(path.stem, find, request)
    return replace(stream, other_files=tuple(opened))


def _archive(path: Path, request: Request) -> Stream:
    members = _archive_members(path, request)

    def find(name: str) -> Region:
        folder, base = posixpath.split(name)
        stem = posixpath.splitext(base)[0]
        # A collection's recordings lie beside it, or each in a folder of its own name.
        for place in (name, posixpath.join(folder, stem, base)):
            if posixpath.normpath(place) in members:
                return members[posixpath.normpath(place)]
        raise InputError(f"The archive {path} lacks {name!r}. Make it again.")

    collections = [name for name in members if name.endswith(COLLECTION)]
    recordings = [name.removesuffix(META) for name in members if name.endswith(META)]
    by_name = {posixpath.basename(name): name for name in recordings}
    asked = [part for name in request.variable for part in name.split(",")]
    if not asked and len(collections) == 1:
        return _collection(collections[0], find, request)
    if not asked and len(recordings) == 1:
        return _recording(recordings[0], find, request)
    if not recordings:
        raise InputError(f"{path} is not a SigMF archive: there is no {META} file in it.")
    if not asked or not set(asked) <= set(by_name):
        raise InputError(
            f"{path} holds the recordings {', '.join(map(repr, by_name))}. Choose one with "
            f"{option('variable')}, or several, with commas, as channels."
        )
    return side_by_side([_recording(by_name[name], find, request) for name in asked], asked)


def _archive_members(path: Path, request: Request) -> dict[str, Region]:
    """The files in an archive, read in place: nothing is unpacked to disk."""
    whole = Region.whole(path, request.open(path))
    members = {}
    if whole.size > 4 and whole.read(0, 4) == b"PK\x03\x04":
        zipped = request.open_files.enter_context(zipfile.ZipFile(whole.file))
        members = {m.filename: zip_member(whole, zipped, m) for m in zipped.infolist()}
    else:
        tar = request.open_files.enter_context(tarfile.open(fileobj=request.open(path)))  # noqa: SIM115
        for member in tar.getmembers():
            if member.isfile() and (file := tar.extractfile(member)):
                members[member.name] = Region(f"{member.name} in {path}", file, 0, member.size)
    return {
        posixpath.normpath(name): region
        for name, region in members.items()
        if not posixpath.basename(name).startswith("._")  # macOS adds these beside each file.
    }


def _metadata(region: Region, section: str) -> dict[str, Any]:
    try:
        metadata = json.loads(region.read(0, min(region.size, _MOST_METADATA_BYTES)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{region.name} is not SigMF metadata: bad JSON ({error}).") from None
    if not isinstance(metadata, dict) or not isinstance(metadata.get(section), dict):
        raise InputError(f"{region.name} is not SigMF metadata: it has no {section!r} object.")
    return metadata


def _collection(name: str, find: _Finder, request: Request) -> Stream:
    region = find(name)
    entries = _metadata(region, "collection")["collection"].get("core:streams")
    if not entries:
        raise InputError(f"{region.name} lists no recordings under core:streams.")
    # Version 1.0 lists [name, hash] pairs, and later versions objects.
    names = [entry["name"] if isinstance(entry, dict) else entry[0] for entry in entries]
    stems = [posixpath.join(posixpath.dirname(name), n.removesuffix(META)) for n in names]
    return side_by_side([_recording(stem, find, request) for stem in stems], names)


@dataclass(frozen=True)
class _Capture:
    first: int
    header_bytes: int
    frequency: float | None


def _recording(stem: str, find: _Finder, request: Request) -> Stream:
    region = find(stem + META)
    metadata = SigMFFile(metadata=_metadata(region, "global"))
    fields = metadata.get_global_info()

    def number(owner: dict[str, Any], key: str, least: int = 0) -> int:
        return whole_number(f"{key} in {region.name}", owner.get(key, least), at_least=least)

    kind = SampleType.named(str(fields.get("core:datatype")))
    if kind is None:
        raise InputError(
            f"{region.name} gives the core:datatype {fields.get('core:datatype')!r}, which is not "
            "a SigMF type such as cf32_le or ci16_le."
        )
    if dataset := fields.get("core:dataset"):
        data = find(posixpath.join(posixpath.dirname(stem), Path(dataset).name))
    else:
        data = find(stem + DATA)
    starts = [number(capture, "core:sample_start") for capture in metadata.get_captures()]
    # Sample numbers should count from core:offset, but some writers count from zero.
    origin = min([number(fields, "core:offset"), *starts])
    captures = [
        _Capture(start - origin, number(c, "core:header_bytes"), hertz(c.get("core:frequency")))
        for start, c in zip(starts, metadata.get_captures(), strict=True)
    ]
    samples = data.part(0, max(data.size - number(fields, "core:trailing_bytes"), 0))
    stream = _without_headers(samples, kind, number(fields, "core:num_channels", 1), captures)

    def read(channels: list[int], start: int, stop: int) -> Values:
        if fields.get("core:sha512") and not (request.count or request.block or start):
            _verify(data, str(fields["core:sha512"]))
        return stream.read(channels, start, stop)

    return replace(
        stream,
        read=read,
        layout=f"{fields['core:datatype']}, {stream.layout}",
        sample_rate=hertz(fields.get("core:sample_rate")),
        frequency=_frequency(captures, request, region.name),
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


def _frequency(captures: list[_Capture], request: Request, name: str) -> float | None:
    tuned = [c for c in captures if c.frequency and (not request.stop or c.first < request.stop)]
    used = [c for c in tuned if c.first <= request.start][-1:]
    used += [c for c in tuned if c.first > request.start]
    for capture in used:
        if capture.frequency != used[0].frequency:
            warn(
                f"The receiver was retuned at sample {capture.first:,} of {name}. Choose one "
                "capture with start= and count= (--start, --count)."
            )
            break
    return used[0].frequency if used else None


def _verify(data: Region, expected: str) -> None:
    digest = hashlib.sha512()
    for offset in range(0, data.size, _HASH_BLOCK):
        digest.update(data.read(offset, min(_HASH_BLOCK, data.size - offset)))
    if digest.hexdigest() != expected.lower():
        raise InputError(
            f"{data.name} is truncated or changed: it does not match its core:sha512. Copy it "
            f"again, or read part of it unchecked with {option('count')}."
        )
