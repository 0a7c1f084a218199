"""Where beamdsl track writes: standard output, or SigMF that is valid however the run ends."""

import sys
import tarfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from beamdsl._cli.solve_files import refuse_overwriting
from beamdsl._errors import InputError
from beamdsl._results.signal_file import sigmf_metadata
from beamdsl._runtime.files import cannot_write, check_writable, real_path, replacing

_SAMPLE = np.dtype("<c8")
_ARCHIVE, _META, _DATA = ".sigmf", ".sigmf-meta", ".sigmf-data"


class Output:
    """Raw cf32 on standard output."""

    name = "standard output"
    has_annotations = False

    def __init__(self) -> None:
        self.samples = 0
        self.facts: dict[str, Any] = {}  # What the samples are, for a format that can say.
        self._stdout = sys.stdout

    def refuse_overwriting(self, inputs: Iterable[Any]) -> None:
        """The shell has opened standard output already."""

    def write(self, output: NDArray[Any]) -> None:
        if output.size:
            self._write(output.astype(_SAMPLE, copy=False).data.cast("B"))
            self.samples += output.size

    def _write(self, data: memoryview) -> None:
        while data:  # Unbuffered, as under python -u, a pipe may take only a part.
            data = data[self._stdout.buffer.write(data) :]
        self._stdout.buffer.flush()

    def close(self, active: NDArray[np.int64]) -> None:
        """Standard output stays open."""


class _SigMFPair(Output):
    """The metadata is written first, so even a process that is killed leaves a recording."""

    has_annotations = True

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self.name = path, str(path)
        self._file: BinaryIO | None = None

    def refuse_overwriting(self, inputs: Iterable[Any]) -> None:
        refuse_overwriting({"signal": self._path}, inputs)
        for path in self._paths():
            check_writable(path)

    def _paths(self) -> list[Path]:
        return [self._path.with_suffix(_META), self._path.with_suffix(_DATA)]

    def _open(self) -> BinaryIO:
        self._write_metadata(np.empty((0, 2), int))
        return real_path(self._path.with_suffix(_DATA)).open("wb", buffering=0)

    def _write(self, data: memoryview) -> None:
        try:
            # Not sooner, so that a run that cannot start leaves an older file as it was.
            self._file = self._file or self._open()
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise cannot_write(self._path, error) from error

    def close(self, active: NDArray[np.int64]) -> None:
        if self._file is not None:
            with self._file:
                active = np.minimum(active[active[:, 0] < self.samples], self.samples)
                try:
                    self._finish(self._file, active)
                except OSError as error:
                    raise cannot_write(self._path, error) from error

    def _finish(self, file: BinaryIO, active: NDArray[np.int64]) -> None:
        file.truncate(self.samples * _SAMPLE.itemsize)
        self._write_metadata(active)

    def _write_metadata(self, active: NDArray[np.int64]) -> None:
        with replacing(self._path.with_suffix(_META)) as temporary:
            temporary.write_bytes(self._metadata(active))

    def _metadata(self, active: NDArray[np.int64]) -> bytes:
        return (sigmf_metadata(self.facts, [active.tolist()]).dumps() + "\n").encode()


class _SigMFArchive(_SigMFPair):
    """A tar file with the samples first. Their header is written again once their size is known."""

    def _paths(self) -> list[Path]:
        return [self._path]

    def _header(self, suffix: str, size: int) -> bytes:
        entry = tarfile.TarInfo(f"{self._path.stem}/{self._path.stem}{suffix}")
        entry.size = size
        # This format's header has one length for any size of file.
        return entry.tobuf(tarfile.GNU_FORMAT)

    def _open(self) -> BinaryIO:
        file = real_path(self._path).open("wb", buffering=0)
        file.write(self._header(_DATA, 0))
        return file

    def _finish(self, file: BinaryIO, active: NDArray[np.int64]) -> None:
        size, metadata = self.samples * _SAMPLE.itemsize, self._metadata(active)
        file.seek(0)
        file.truncate(file.seek(file.write(self._header(_DATA, size)) + size))
        file.write(bytes(-size % tarfile.BLOCKSIZE) + self._header(_META, len(metadata)) + metadata)
        file.write(bytes(-len(metadata) % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))


def output_for(path: Path | None) -> Output:
    if path is None or str(path) == "-":
        if sys.stdout.isatty():
            raise InputError(
                "The output is binary, and would go to this terminal. Name a file, as in "
                "-o signal.sigmf-meta, or pipe it to another program."
            )
        return Output()
    if path.suffix.lower() not in (_ARCHIVE, _META, _DATA):
        raise InputError(
            f"-o {path}: end it in .sigmf-meta or .sigmf. For raw cf32, leave out -o and "
            f"redirect: > {path}"
        )
    return _SigMFArchive(path) if path.suffix.lower() == _ARCHIVE else _SigMFPair(path)
