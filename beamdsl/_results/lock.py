"""Let one process at a time write a result file."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import filelock

from beamdsl._errors import InputError
from beamdsl._runtime.files import (
    PathLike,
    cannot_write,
    check_writable,
    real_path,
    remove_leftovers,
)


@contextlib.contextmanager
def sole_writer(path: PathLike) -> Iterator[Path]:
    """Yield the real path of the file. The system frees the lock however the process ends."""
    check_writable(path)
    target = real_path(path)
    lock_path = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(lock_path, timeout=0)
    with contextlib.ExitStack() as held:
        try:
            opened = held.enter_context(lock_path.open("ab"))
            held.enter_context(lock)
            # A run that was just ending may have removed the file that is now locked.
            is_current = os.path.samestat(os.fstat(opened.fileno()), lock_path.stat())
        except (filelock.Timeout, FileNotFoundError):
            is_current = False
        except OSError as error:
            raise cannot_write(lock_path, error) from error
        if not is_current:
            raise InputError(
                f"Another run is writing {path}. Wait for it to end, or give another path."
            )
        try:
            remove_leftovers(target)
            yield target
        finally:
            with contextlib.suppress(OSError):
                lock_path.unlink()
