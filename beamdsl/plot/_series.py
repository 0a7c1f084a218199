"""Split results into the lines of a plot, and give each its look."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import xarray as xr
from matplotlib import rcParams
from matplotlib.axes import Axes

from beamdsl._errors import InputError
from beamdsl.plot._text import point_label

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

MAX_LINES = 64
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>P"


def new_axes(ax: Axes | None, polar: bool = False) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(polar=polar)
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {ax!r}. Name the other arguments.")
    return ax


def lines(
    data: Data, across: list[Any], ax: Axes, *, markers: bool = False
) -> Iterator[tuple[Data, dict[str, Any]]]:
    """The data at each point of the dimensions `across`, with a label, a colour and a dash.

    Colour follows the first dimension that has several values, and the dash follows the others.
    """
    if (count := math.prod(data.sizes[dim] for dim in across)) > MAX_LINES:
        raise InputError(
            f"That would be {count:,} lines, one for each {' and '.join(map(str, across))}. "
            "Narrow the results first with .sel()."
        )
    colours = rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    drawn = sum(line.get_gid() == "series" for line in ax.lines)  # Go on from an earlier call.
    leading = next((data.sizes[dim] for dim in across if data.sizes[dim] > 1), 1)
    named = list(dict.fromkeys(["method", *across] if "method" in data.coords else across))
    places = itertools.product(*(range(data.sizes[dim]) for dim in across))
    for number, place in enumerate(places):
        part = data.isel(dict(zip(across, place, strict=True)))
        colour, variant = divmod(number, count // leading)
        variant += colour // len(colours)
        shape = colour if count == leading else variant  # So that lines differ in grey print too.
        yield (
            part,
            {
                "label": point_label(part, named) or None,
                "color": colours[(drawn + colour) % len(colours)],
                "linestyle": _DASHES[variant % len(_DASHES)],
                "marker": _MARKERS[shape % len(_MARKERS)] if markers else "",
                "gid": "series",
            },
        )
