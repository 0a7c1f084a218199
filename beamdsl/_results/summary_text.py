"""A summary as an aligned table, or as CSV."""

import csv
import io
import itertools
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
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


def _width(text: str) -> int:
    visible = (each for each in text if unicodedata.category(each) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in visible)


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


def as_table(summary: xr.Dataset) -> str:
    coordinates, statistics = _columns(summary)
    form = ".2f" if summary.attrs["units"] == "dB" else ".4g"
    if "ci_high" in statistics:
        with np.errstate(invalid="ignore"):
            margins = np.subtract(statistics["ci_high"], statistics["average"]).tolist()
        first = {"average": [], f"±{100 * summary.attrs['confidence']:g}%": margins}
        statistics = first | {k: v for k, v in statistics.items() if not k.startswith("ci_")}

    def number_text(number: float) -> str:
        return (
            str(number)
            if isinstance(number, int)
            else format(number, "z" + form).replace("nan", "-")
        )

    columns = [
        ([name, *map(label_text, values)], any(isinstance(each, str) for each in values[:1]))
        for name, values in coordinates.items()
    ] + [
        ([_HEADINGS.get(name, name), *map(number_text, values)], False)
        for name, values in statistics.items()
        if name not in _SHOWN_IF_ANY or any(values)
    ]
    aligned = []
    for texts, is_text in columns:
        widest = max(map(_width, texts))
        gaps = [" " * (widest - _width(text)) for text in texts]
        aligned.append(map(str.__add__, *((texts, gaps) if is_text else (gaps, texts))))
    rows = ("  ".join(row) for row in zip(*aligned, strict=True))
    return "\n".join([_heading(summary), *rows])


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
