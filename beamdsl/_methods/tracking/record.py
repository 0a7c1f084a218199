"""`track`: cut a record into blocks, and gather what a tracker finds in each."""

import itertools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._errors import warn
from beamdsl._faults import mismatch_warnings
from beamdsl._methods.tracking.tracker import RecordTracker
from beamdsl._model.model import ConfiguredModel, Model
from beamdsl._model.solution import eigenvalue_ratio
from beamdsl._runtime.threads import one_blas_thread
from beamdsl._samples import checked_matrix, sample_matrix, sensors_first

if TYPE_CHECKING:
    import xarray

_FACTS = ("objective", "gap", "dispersion", "eigenvalue_ratio")
_CHECKED = 16_384  # The first samples, in which the channels are compared with each other.


def _sliceable(x: Any) -> Any:
    """`x` as (sensors, samples), still unread if it is a file."""
    x = sensors_first(x)
    return x if len(getattr(x, "shape", ())) == 2 and not hasattr(x, "iloc") else sample_matrix(x)


def _block_edges(samples: int, block: int) -> list[int]:
    """A remainder under half a block joins the block before it."""
    count = max(1, math.floor(samples / block + 0.5))
    return [*range(0, count * block, block), samples]


def _faults(x: Any, tracker: RecordTracker) -> list[str]:
    is_found, has_taps = tracker.block_counts[0] > 0, tracker._follower.taps > 1
    return mismatch_warnings(sample_matrix(x), is_doubtful=not is_found, has_taps=has_taps, x=x)


def track(
    model: Model | ConfiguredModel,
    x: Any,
    array: SensorArray | None = None,
    block: int | None = None,
    *,
    keep_output: bool = True,
) -> "xarray.Dataset":
    """Solve a model on one block of a record after another, keeping to one source and its phase.

    Parameters
    ----------
    model : Model
        From ``blind()``, ``trace_norm()`` or ``minimize()``, with any constraints and taps.
    x : array_like, shape (P, N)
        The samples. They are read a block at a time, so they may be a memory map.
    array : SensorArray, optional
        Needed if a constraint names a direction.
    block : int, optional
        The number of samples in a block. The default is 32 for each weight, and at least 256. A
        remainder under half a block joins the last one.
    keep_output : bool, default True
        Whether to keep the recovered signal, the only part that grows with each sample.

    Returns
    -------
    xarray.Dataset
        ``weights`` (block, sensor), with a ``tap`` dimension too if the model has taps;
        ``status``, ``objective``, ``gap``, ``dispersion`` and ``eigenvalue_ratio`` (block);
        ``active`` (burst, edge), the start and stop of each burst; and ``output`` (sample). The
        coordinates ``start`` and ``stop`` give each block's samples.

    Raises
    ------
    InputError
        If a sample is not finite, or if no block gives any weights.

    Warns
    -----
    BeamWarning
        If the source was not found in some blocks, unless it plainly comes in bursts; if several
        other talkers take turns with it, and are passed over; if some channels are out of
        step, off tune or swapped; or if some blocks are not proven optimal.

    See Also
    --------
    Tracker : The same for samples that arrive a piece at a time.
    separate : Every source, where `track` keeps to one.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-30, power=100)], noise_power=0.01)
    >>> tracked = bd.track(bd.blind(), scene.simulate(2000, seed=0), block=500)
    >>> tracked.weights.shape, tracked.output.shape
    ((4, 4), (2000,))
    >>> tracked.active.values.tolist()
    [[0, 2000]]
    """
    import xarray

    tracker = RecordTracker(model, array, block)
    tracker.keep_every_burst()
    x = _sliceable(x)
    sensors, samples = x.shape
    block, past = tracker._block_for(sensors), tracker._follower.past
    edges = _block_edges(samples, block)
    weights: dict[int, Any] = {}
    facts = np.full((len(_FACTS), len(edges) - 1), np.nan)
    output = np.empty(samples if keep_output else 0, complex)
    statuses = []
    with one_blas_thread:
        for index, (start, stop) in enumerate(itertools.pairwise(edges)):
            lead = min(past, start)
            part = sample_matrix(x[:, start - lead : stop])
            if index == 0:
                checked_matrix(x[:, :stop], array)
            step = tracker._advance(part, lead)
            statuses.append(step.status)
            if keep_output:
                output[start:stop] = step.output
            if (result := step.result) is not None:
                weights[index] = result.weights
                if step.status != "held":
                    ratio = eigenvalue_ratio(result.start.factor)
                    facts[:, index] = result.objective, result.gap, result.dispersion, ratio
    for text in (faults := _faults(x[:, :_CHECKED], tracker)):
        warn(text)
    tracker.report(has_faults=bool(faults))
    shape = weights[max(weights)].shape
    stacked = np.zeros((len(statuses), *shape), complex)
    for index, each in weights.items():
        if each.shape == shape:  # While it searched, it may have tried other counts of taps.
            stacked[index] = each
    names = ("block", "sensor", "tap")[: stacked.ndim]
    variables: dict[str, Any] = {"weights": (names, stacked)}
    variables |= {name: ("block", row) for name, row in zip(_FACTS, facts, strict=True)}
    variables |= {"status": ("block", statuses), "active": (("burst", "edge"), tracker.active)}
    if keep_output:
        variables["output"] = ("sample", output)
    coordinates: dict[str, Any] = dict(zip(names, map(np.arange, stacked.shape), strict=True))
    coordinates |= {"start": ("block", edges[:-1]), "stop": ("block", edges[1:])}
    coordinates["edge"] = ["start", "stop"]
    attributes = {"model": str(tracker._model), "block_samples": block}
    return xarray.Dataset(variables, coordinates, attributes)
