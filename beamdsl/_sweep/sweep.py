"""The declaration of a sweep."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from beamdsl._runtime.files import PathLike
from beamdsl._sweep.execute.run import run_plan
from beamdsl._sweep.grid import values_text
from beamdsl._sweep.plan import Plan, make_plan
from beamdsl._sweep.replay import Replay


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Every method, on the same simulated samples, at every point of a grid, `trials` times.

    `scene` is a `Scene`, or a function that returns one. `methods` maps labels to models, to any
    objects with `solve(x, array)`, to functions that return those, or to functions from `x` to
    weights. `over` maps the names of axes to their values; `samples` is 200 unless it is there.

    A function is called with what its parameters name: any axes, `rng` and `trial`; for a method
    also `scene`, `array` and `x`; and for a metric also `solution` and `weights`.

    `keep` may name "weights" and "pattern", the second recorded at `azimuths`. `metrics` maps
    names to functions that return one more number for each solve. `units` maps the names of axes
    and metrics to their units.
    """

    scene: Any
    methods: Mapping[str, Any]
    over: Mapping[str, Any] | None = None
    trials: int = 100
    seed: int = 0
    keep: Iterable[str] = ()
    _: KW_ONLY
    metrics: Mapping[str, Callable[..., Any]] | None = None
    units: Mapping[str, str] | None = None
    azimuths: ArrayLike | None = None
    _plan: Plan = field(init=False)

    def __post_init__(self) -> None:
        plan = make_plan(self)
        grid = plan.grid
        over = {name: each[0] if name in grid.fixed else each for name, each in grid.axes.items()}
        vars(self).update(_plan=plan, over=over, keep=plan.keep, methods=dict(self.methods))

    def run(
        self,
        path: PathLike | None = None,
        *,
        workers: int | None = None,
        scheduler: Any = None,
        overwrite: bool = False,
        retry_failed: bool = False,
        progress: bool = True,
    ) -> xr.Dataset:
        """Run the trials that the netCDF file at `path` lacks, and return this grid's results.

        Trials run in this process, in `workers` local processes (-1 for one on each core), or on
        the Dask `scheduler`, an address or a Client. The numbers are the same in each case.

        A file that holds anything but this sweep is refused, unless `overwrite` starts afresh.
        Trials that failed stay so, unless `retry_failed`.
        """
        return run_plan(
            self._plan,
            path,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            retry_failed=retry_failed,
            progress=progress,
        )

    def replay(self, trial: int = 0, **coordinates: Any) -> Replay:
        """One trial again, with its `scene`, its samples `x` and `solve(label)`.

        Give a value for each axis that has more than one.
        """
        return Replay(self._plan, trial, coordinates)

    def __repr__(self) -> str:
        grid = self._plan.grid
        lines = {"methods": grid.methods, **grid.axes}
        return "\n".join(
            [f"Sweep of {grid.size:,} solves ({grid.trials:,} trials, seed {self._plan.seed})"]
            + [f"  {name}: {values_text(values)}" for name, values in lines.items()]
        )
