"""An array of numbers that lies in a file, and has not been read yet."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.binary import Key, Region
from beamdsl._recordings.stream import Values, combine


@dataclass(frozen=True)
class Variable:
    """An array of numbers in a file; `take(key)` reads part of it."""

    name: str
    shape: tuple[int, ...]
    take: Callable[[Key], Values]
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def in_memory(cls, name: str, array: Values) -> "Variable":
        return cls(name, array.shape, array.__getitem__)

    @classmethod
    def in_file(
        cls, name: str, region: Region, shape: tuple[int, ...], dtype: Any, column_major: bool
    ) -> "Variable":
        if column_major:
            return cls.in_file(name, region, shape[::-1], dtype, False).transposed()
        return cls(name, shape, lambda key: region.take(shape or (1,), dtype, key or ([0],)))

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    @property
    def size_in_words(self) -> str:
        return " × ".join(f"{size:,}" for size in self.shape) or "one number"

    def transposed(self) -> "Variable":
        return replace(self, shape=self.shape[::-1], take=lambda key: self.take(key[::-1]).T)

    def values(self, key: Key) -> Values:
        """Like `take`, with records of a real and an imaginary part made complex."""
        stored = np.asarray(self.take(key))
        if not stored.dtype.names:
            return stored
        ((real, imag),) = names.iq_pairs(stored.dtype.names)
        return combine(stored[stored.dtype.names[real]], stored[stored.dtype.names[imag]])

    def first_value(self) -> Values:
        return self.values((slice(0, 1),) * len(self.shape))


def holds_numbers(dtype: Any) -> bool:
    if not isinstance(dtype, np.dtype):
        return False
    if dtype.names:
        # h5py widens a damaged field until it overlaps the next, and then overruns its buffer.
        if sum(dtype[name].itemsize for name in dtype.names) > dtype.itemsize:
            return False
        parts_are_real = all(dtype[name].kind in "iuf" for name in dtype.names)
        return len(dtype.names) == 2 and parts_are_real and bool(names.iq_pairs(dtype.names))
    return dtype.kind in "iufc"


def complex_variable(name: str, real: Variable, imag: Variable) -> Variable:
    return replace(real, name=name, take=lambda key: combine(real.values(key), imag.values(key)))
