"""Write files so that a failure never harms what was there."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from beamdsl._errors import InputError

PathLike = str | os.PathLike[str]


def _target(path: PathLike) -> Path:
    """Where the bytes go: a link stays a link, and the file behind it is replaced."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Give another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Give another name.")
    return target


def _create_beside(target: Path) -> Path:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.tmp{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Give another path.") from error
    return temporary


def check_writable(path: PathLike) -> None:
    """Raise an `InputError` now, before any long work, if `replacing(path)` could not start."""
    _create_beside(_target(path)).unlink()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file beside `path`, with its suffix, that then takes its place.

    If the block raises, the temporary file is removed and `path` is left as it was.
    """
    target = _target(path)
    temporary = _create_beside(target)
    try:
        yield temporary
        with temporary.open("rb+") as written:  # Or a power cut could leave an empty file.
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
