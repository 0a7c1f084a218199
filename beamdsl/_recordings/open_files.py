"""The files that one reading has open, however many it needs."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

# macOS lets a process open 256 files, and the program around us needs some of them.
_MOST_OPEN = 64


class OpenFiles(ExitStack):
    """Keeps the files that were used last open, and opens the others again when they are needed."""

    def __init__(self) -> None:
        super().__init__()
        self._open: dict[object, tuple[Any, ExitStack]] = {}
        self.callback(self._close_all_but, 0)

    def _close_all_but(self, number: int) -> None:
        while len(self._open) > number:
            self._open.pop(next(iter(self._open)))[1].close()

    def get(self, path: Path, opener: Callable[[Path], AbstractContextManager[Any]]) -> Any:
        """What `opener` gives for the file. The next call may close it, so do not keep it."""
        entry = self._open.pop((path, opener), None)
        if entry is None:
            self._close_all_but(_MOST_OPEN - 1)
            closer = ExitStack()
            entry = closer.enter_context(opener(path)), closer
        self._open[path, opener] = entry
        return entry[0]


def _open_bytes(path: Path) -> io.BufferedReader:
    return path.open("rb")


class LastingFile(io.BufferedIOBase):
    """A binary file that can be kept, because it remembers its place while it is closed."""

    def __init__(self, path: Path, files: OpenFiles) -> None:
        self._path, self._files, self._place = path, files, 0

    def _file(self) -> io.BufferedReader:
        file: io.BufferedReader = self._files.get(self._path, _open_bytes)
        file.seek(self._place)
        return file

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = self._file().seek(offset, whence)
        return self._place

    def read(self, size: int | None = -1) -> bytes:
        data = self._file().read(size)
        self._place += len(data)
        return data

    def readinto(self, buffer: Any) -> int:
        count = self._file().readinto(buffer)
        self._place += count
        return count
