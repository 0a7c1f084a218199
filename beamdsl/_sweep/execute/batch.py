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
    true_or_false: tuple[str, ...] = ()  # The metrics that gave such values.


def stack_rows(columns: Mapping[str, Column], rows: Sequence[Mapping[str, Any]]) -> Values:
    """One array for each column, blank wherever a row has no value or a short one."""
    values = {}
    for name, column in columns.items():
        if column.inner is None:
            values[name] = np.array([row.get(name, column.blank) for row in rows], column.dtype)
            continue
        parts = [np.asarray(row.get(name, ())) for row in rows]
        if any(part.ndim > 1 for part in parts):  # Weights without taps have one tap.
            parts = [part if part.ndim > 1 else part[:, None] for part in parts]
        shape = np.max([part.shape for part in parts], axis=0, initial=1)
        values[name] = np.full((len(rows), *shape), column.blank, column.dtype)
        for target, part in zip(values[name], parts, strict=True):
            target[tuple(map(slice, part.shape))] = part
    return values
