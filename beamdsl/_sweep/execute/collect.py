"""Gather a run's batches into its table, and keep its file up to date."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from beamdsl._results import netcdf, rows
from beamdsl._results.schema import PENDING, Values
from beamdsl._sweep.execute.batch import Batch
from beamdsl._sweep.execute.checkpoints import Checkpoints
from beamdsl._sweep.grid import Cells, point_text
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.resume import merge
from beamdsl._sweep.resume.provenance import Provenance


def _comment(label: str) -> str:
    """The working form comes first, because xarray prints only the start of an attribute."""
    form = json.dumps({"method": label}, ensure_ascii=False)
    return (
        f"Select with .sel({form}). In plain xarray, method= is an option of sel itself, "
        "and selects nothing."
    )


class Collector:
    """The `table` may hold more than the plan's grid. Cells are numbered in the grid."""

    def __init__(
        self, plan: Plan, provenance: Provenance, table: xr.Dataset, path: Path | None
    ) -> None:
        self.plan, self.table, self._provenance = plan, table, provenance
        self._positions = merge.positions(plan.grid.coordinates(), table)
        self._checkpoints = None if path is None else Checkpoints(path)
        self._is_saving = False
        self.used_global_random = False
        first = {**netcdf.STAMP, "comment": _comment(plan.grid.methods[0])}
        table.attrs = {**first, **table.attrs, **netcdf.STAMP, **provenance.attrs()}
        for label in provenance.mended_methods:
            table["status"].loc[{"method": label}] = PENDING
            table["message"].loc[{"method": label}] = ""

    def on_grid(self, name: str) -> NDArray[Any]:
        return self.table[name].values[np.ix_(*self._positions)]

    def statuses_of_methods(self, cells: Cells) -> NDArray[Any]:
        """Every status in the table, off the grid too, of the methods that `cells` belong to."""
        methods = self._positions[0][np.unique(self.plan.grid.indices(cells)[0])]
        return self.table["status"].values[methods]

    def where(self, cell: int) -> str:
        grid = self.plan.grid
        pairs = zip(grid.coordinates().items(), grid.indices(np.array([cell])), strict=True)
        return point_text({name: labels[at].item() for (name, labels), at in pairs})

    def _places(self, cells: Cells) -> Cells:
        pairs = zip(self._positions, self.plan.grid.indices(cells), strict=True)
        shape = self.table.variables["status"].shape
        return np.ravel_multi_index([positions[index] for positions, index in pairs], shape)

    def take(self, cells: Cells, names: Iterable[str]) -> Values:
        return rows.take(self.table, self._places(cells), names)

    def record(self, cells: Cells, values: Values) -> None:
        places = self._places(cells)
        self.table = rows.fill(self.table, places, values)
        if self._checkpoints and self._is_saving:
            self._checkpoints.append(places, values)

    def take_note_of(self, batch: Batch) -> None:
        """Keep what the batch says besides its values."""
        for name in batch.true_or_false:  # A name such as within_1_db had suggested other units.
            self.table.variables[name].attrs["units"] = "1"
        self.used_global_random |= batch.used_global_random
        for name, text in zip(("cpu", "versions"), batch.machine or (), strict=False):
            if text not in (lines := self.table.attrs.get(name, "").splitlines()):
                self.table.attrs[name] = "\n".join([*lines, text])

    def start_saving(self) -> None:
        """Until this is called, whatever is at the path stays as it is."""
        if self._checkpoints and not self._is_saving:
            self._checkpoints.save(merge.as_shown(self.table, self.plan))
            self._is_saving = True

    def save_if_due(self) -> None:
        if self._checkpoints and self._is_saving and self._checkpoints.is_due:
            self._checkpoints.save(merge.as_shown(self.table, self.plan))

    def finish(self) -> None:
        self.table.attrs |= self._provenance.attrs()
        if not (self._checkpoints and self._is_saving):
            return
        if (self.table["status"].values == PENDING).all():
            self._checkpoints.discard()
        else:
            self._checkpoints.finish(merge.as_shown(self.table, self.plan))
