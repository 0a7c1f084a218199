"""The results of some cells, as they travel from a worker to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamdsl._results.schema import Column, Values
from beamdsl._sweep.grid import Cells


@dataclass(frozen=True)
class Batch:
    cells: Cells
    values: Values
    traceback: str = ""  # Of its first failure.
    used_global_random: bool = False
    machine: tuple[str, str] | None = None  # The CPU and the library versions.


def stack_rows(columns: Mapping[str, Column], rows: Sequence[Mapping[str, Any]]) -> Values:
    """One array for each column, blank wherever a row has no value or a short one."""
    values = {}
    for name, column in columns.items():
        if column.inner is None:
            values[name] = np.array([row.get(name, column.blank) for row in rows], column.dtype)
            continue
        parts = [row.get(name, ()) for row in rows]
        values[name] = np.full((len(rows), max([1, *map(len, parts)])), column.blank, column.dtype)
        for target, part in zip(values[name], parts, strict=True):
            target[: len(part)] = part
    return values
