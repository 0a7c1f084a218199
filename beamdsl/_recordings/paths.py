"""Check the paths that a user gave, and undo the order in which a shell lists numbered files."""

import os
import re
import reprlib
from collections.abc import Callable, Iterable, Sequence, Set
from pathlib import Path
from typing import Any

from beamdsl._errors import InputError

STANDARD_INPUT = Path("-")
# Python, Windows and most shells sort names as one of these does. Many locales skip punctuation.
_ALPHABETS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: re.sub(r"[\W_]", "", name).casefold(),
)


def given_paths(path_or_paths: Any) -> list[Path]:
    is_several = isinstance(path_or_paths, Iterable) and not isinstance(path_or_paths, str)
    given = list(path_or_paths) if is_several else [path_or_paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError(f"Give a file's path or a list of them, not {reprlib.repr(given)}.")
    paths = [Path(os.path.expanduser(path)) for path in given]
    return sorted(paths, key=_by_number) if isinstance(path_or_paths, Set) else paths


def is_pipe(path: Path) -> bool:
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return path == STANDARD_INPUT or is_special


def existing_files(paths: Sequence[Path]) -> list[Path]:
    files = [_existing(path) for path in paths]
    # A pattern such as capture.* names both files of one SigMF recording.
    return [
        file
        for file in files
        if file.suffix != ".sigmf-data" or file.with_suffix(".sigmf-meta") not in files
    ]


def _existing(path: Path) -> Path:
    if os.path.isfile(path):
        return path
    if os.path.isfile(f"{path}.sigmf-meta"):  # SigMF tools name a recording by its stem.
        return Path(f"{path}.sigmf-meta")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Name the files in it, in channel order.")
    if is_pipe(path):
        raise InputError(f"{path} is a pipe or a device. Save the samples to a file first.")
    raise InputError(f"There is no file {path}.")


def _by_number(path: Path) -> list[Any]:
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(path).casefold())
    return [float(part) if place % 2 else part for place, part in enumerate(parts)]


def intended_order(paths: Sequence[Path]) -> list[int]:
    """The paths' places as given, or by their numbers if they are sorted as text: 1, 10, 2."""
    places, names = list(range(len(paths))), list(map(str, paths))
    is_alphabetical = any(names == sorted(names, key=alphabet) for alphabet in _ALPHABETS)
    shapes = {re.sub(r"[0-9]+(?:\.[0-9]+)?", "0", name) for name in names}
    if not is_alphabetical or len(shapes) == len(names):
        return places
    return sorted(places, key=lambda place: _by_number(paths[place]))
