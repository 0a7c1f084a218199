"""Find the files of SigMF recordings, collections and archives.

Archives are read here, because the `sigmf` package reads one recording from an archive of
several, and unpacks a compressed archive whole.
"""

import json
import posixpath
import tarfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from beamdsl._errors import InputError
from beamdsl._recordings.formats.binary import Region, zip_member
from beamdsl._recordings.formats.sigmf_metadata import described_samples, warn_of_needed_extensions
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, side_by_side

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_MOST_METADATA_BYTES = 1 << 28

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
    warn_of_needed_extensions(metadata[section], region.name)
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


def _recording(stem: str, find: _Finder, request: Request) -> Stream:
    region = find(stem + META)
    metadata = _metadata(region, "global")
    if dataset := metadata["global"].get("core:dataset"):
        data = find(posixpath.join(posixpath.dirname(stem), Path(dataset).name))
    else:
        data = find(stem + DATA)
    return described_samples(metadata, region.name, data, request)
