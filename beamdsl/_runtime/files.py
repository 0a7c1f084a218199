"""Write files so that a failure never harms what was there."""

import contextlib
import errno
import os
import reprlib
import secrets
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

from beamdsl._errors import BeamError, InputError

PathLike = str | os.PathLike[str]


def real_path(path: PathLike) -> Path:
    """Where the bytes are. A link stays a link, and the file behind it is what is replaced."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"A path must be text or a Path, not {reprlib.repr(path)}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_full_disk(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def cannot_write(path: PathLike, error: Exception) -> BeamError:
    """What to raise when the system refuses a write."""
    cause = getattr(error, "strerror", None) or error
    if is_full_disk(error):
        return BeamError(
            f"Could not write {path}: the disk is full ({cause}). What was saved before is safe: "
            "make room, and run the same command again."
        )
    return InputError(f"Cannot write {path}: {cause}. Mend that, or give another path.")


def _target(path: PathLike) -> Path:
    target = real_path(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Give another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Give another name.")
    return target


def _temporary_prefix(target: Path) -> str:
    return f".beamdsl-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _create_beside(target: Path) -> Path:
    temporary = target.with_name(_temporary_prefix(target) + secrets.token_hex(4) + target.suffix)
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise cannot_write(target, error) from error
    return temporary


def check_writable(path: PathLike) -> None:
    """Raise now, before any long work, if `replacing(path)` could not start."""
    try:
        _create_beside(_target(path)).unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def check_netcdf_path(path: PathLike) -> None:
    """The netCDF library takes its paths as Unicode."""
    try:
        str(real_path(path)).encode()
    except UnicodeEncodeError:
        raise InputError(
            f"netCDF cannot open {str(real_path(path))!a}, which is not valid UTF-8. Rename it."
        ) from None


def remove_leftovers(target: Path) -> None:
    """Remove what killed writers of `target` left beside it. Only its sole writer may ask."""
    for leftover in target.parent.glob(_temporary_prefix(target) + "*"):
        leftover.unlink(missing_ok=True)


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
