"""Check the heaps of an HDF5 file before a library trusts them.

Text and the links between dimensions lie in "global heaps", which have no checksum. On a damaged
one HDF5 can loop for ever, and netCDF can crash. Heaps are listed nowhere, so they are found by
reading what points into them, through a file that checks each heap as HDF5 fetches it.
"""

import io
import os
from pathlib import Path
from typing import Any

import h5py

_SIGNATURE = b"GCOL\x01\0\0\0"
_HEADER_SIZE = 16  # Of a heap, and of each object in it. Both have their size at byte 8.


class _CheckedFile(io.FileIO):
    length_size = 8

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        if bytes(memoryview(buffer)[: min(count, len(_SIGNATURE))]) == _SIGNATURE:
            if not self._is_sound_heap(start):
                raise OSError(f"bad HDF5 heap at byte {start:,}")
            self.seek(start + count)
        return count

    def _header(self, offset: int) -> tuple[bool, int]:
        """Whether the object at `offset` is free space, and its size."""
        self.seek(offset)
        header = self.read(_HEADER_SIZE)
        return header[:2] == b"\0\0", int.from_bytes(header[8 : 8 + self.length_size], "little")

    def _is_sound_heap(self, start: int) -> bool:
        """Whether its objects follow one another to its end."""
        offset, end = start + _HEADER_SIZE, start + self._header(start)[1]
        if end > os.fstat(self.fileno()).st_size:
            return False
        while offset + _HEADER_SIZE <= end:
            is_free, size = self._header(offset)
            if is_free and size < _HEADER_SIZE:
                return False
            offset += size if is_free else _HEADER_SIZE + size + -size % 8
        return offset <= end


def _lies_in_a_heap(stored: Any) -> bool:
    try:
        return bool(stored.dtype.hasobject)
    except TypeError:  # NumPy has no such type, so no reader here will ask for it.
        return False


def check_hdf5(path: Path, *, text_variables: bool = False) -> None:
    """Raise if an attribute, or with `text_variables` a variable, lies in a damaged heap."""

    def visit(_name: str, item: Any) -> None:
        for name in item.attrs:
            if _lies_in_a_heap(item.attrs.get_id(name)):
                item.attrs[name]
        if isinstance(item, h5py.Dataset) and _lies_in_a_heap(item):
            item.id.get_create_plist()  # This reads the fill value.
            if text_variables and item.id.get_storage_size():
                item[()]

    if h5py.is_hdf5(path):
        with _CheckedFile(path) as checked, h5py.File(checked, "r") as file:
            checked.length_size = file.id.get_create_plist().get_sizes()[1]
            visit("/", file["/"])
            file.visititems(visit)
