"""A summary as an aligned table, or as CSV."""

import csv
import io
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from beamdsl._results.text import label_text

_HEADINGS = {"optimal_sinr_db": "optimum", "loss_db": "loss"}
_SHOWN_IF_ANY = ("pending", "warned")


def _columns(summary: xr.Dataset) -> tuple[dict[str, list[Any]], dict[str, list[Any]]]:
    """The coordinates and the statistics, a row for each point."""
    template = summary["average"]

    def listed(names: Iterable[Any]) -> dict[str, list[Any]]:
        spread = {name: summary[name].variable.set_dims(template.sizes) for name in names}
        return {str(name): each.values.ravel().tolist() for name, each in spread.items()}

    return listed(template.dims), listed(summary.data_vars)


def fixed_coordinates(data: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    return {str(name): each.item() for name, each in data.coords.items() if not each.ndim}


def _heading(summary: xr.Dataset) -> str:
    attrs = summary.attrs
    heading = attrs["long_name"]
    if attrs["units"] not in ("", "1"):
        heading += f" in {attrs['units']}"
    if attrs["units"] == "dB":
        heading += f", averaged in {attrs['averaged_in']}"
    if fixed := fixed_coordinates(summary):
        heading += f" ({', '.join(f'{name} = {value}' for name, value in fixed.items())})"
    return label_text(heading)


def _with_interval(summary: xr.Dataset, statistics: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """The interval beside the average: as a margin if it is symmetric, or else as its ends."""
    if not {"ci_low", "ci_high"} <= statistics.keys():
        return statistics
    others = dict(statistics)
    average, low, high = (others.pop(name) for name in ("average", "ci_low", "ci_high"))
    level = f"{100 * summary.attrs['confidence']:g}%"
    if summary.attrs.get("interval", "Student") != "Student":
        return {"average": average, f"{level} from": low, "to": high, **others}
    with np.errstate(invalid="ignore"):
        return {"average": average, f"±{level}": np.subtract(high, average).tolist(), **others}


def as_text(summary: xr.Dataset) -> str:
    coordinates, statistics = _columns(summary)
    form = "z.2f" if summary.attrs["units"] == "dB" else "z.4g"

    def number_text(number: float) -> str:
        return str(number) if isinstance(number, int) else format(number, form).replace("nan", "-")

    columns = [[name, *map(label_text, values)] for name, values in coordinates.items()] + [
        [_HEADINGS.get(name, name), *map(number_text, values)]
        for name, values in _with_interval(summary, statistics).items()
        if name not in _SHOWN_IF_ANY or any(values)
    ]
    # The headings are a row like the others, and the leading texts an index, which is set left.
    texts = itertools.takewhile(lambda values: isinstance(values[0], str), coordinates.values())
    frame, left = pd.DataFrame(columns).T, list(range(len(list(texts))))
    with pd.option_context("display.unicode.east_asian_width", True):
        table = (frame.set_index(left) if left else frame).to_string(
            header=False, index=bool(left), index_names=False, sparsify=False
        )
    comment = summary.attrs.get("comment", "")
    return "\n".join(filter(None, [_heading(summary), table, label_text(comment)]))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        starts_formula = value.lstrip().startswith(tuple("=+-@")) or value.startswith(tuple("\t\r"))
        return "'" + value if starts_formula else value
    return "" if value != value else value


def as_csv(summary: xr.Dataset) -> str:
    coordinates, statistics = _columns(summary)
    constant = fixed_coordinates(summary)
    notes = {name: summary.attrs[name] for name in ("variable", "units", "averaged_in")}
    names = [*coordinates, *constant, *statistics, *notes]
    columns: list[Iterable[Any]] = [
        *coordinates.values(),
        *map(itertools.repeat, constant.values()),
        *statistics.values(),
        *map(itertools.repeat, notes.values()),
    ]
    text = io.StringIO()
    writer = csv.writer(text)
    for row in [names, *zip(*columns, strict=False)]:
        writer.writerow(map(_inert, row))
    return text.getvalue()
