"""Titles, axis labels and legends that show users' text as it was written."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes

from beamdsl._results.schema import LONG_NAMES, UNITS_BY_ENDING
from beamdsl._results.summary_text import fixed_coordinates
from beamdsl._results.text import label_text

_MAX_LEGEND_ENTRIES = 24
_TITLE_PAD = 9  # Points, to clear the marks on a pattern's top edge.
_ACRONYMS = {"snr", "sinr", "sir", "inr", "jsr", "ber", "ser", "evm", "mse", "rms", "rmse", "doa"}
_PLURALS = {"degree": "degrees"}
_AFTER_NUMBERS = {"": "", "1": "", "degree": "°", "degrees": "°"}


def literal(value: Any) -> str:
    """Text in which Matplotlib sees no mathematics, and no underscore that hides a legend entry."""
    text = label_text(value).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def _in_words(name: str, units: str) -> str:
    """A Python name as an axis's label: "error_deg" is "error", and "snr_db" is "SNR"."""
    words = name.split("_")
    if len(words) > 1 and UNITS_BY_ENDING.get(words[-1].lower()) == units != "1":
        words.pop()
    return " ".join(word.upper() if word in _ACRONYMS else word for word in words)


def quantity(name: Any, attrs: Mapping[Any, Any]) -> str:
    """An axis's label, with its units."""
    text, units = str(attrs.get("long_name", name)), attrs.get("units", "1")
    if text == name:
        text = _in_words(text, units)
    return literal(text if units in ("", "1") else f"{text} ({_PLURALS.get(units, units)})")


def _coordinate_label(name: Any, coordinate: xr.DataArray) -> str:
    """Methods go by their labels alone, and the rest as name = value, in the user's words."""
    value, long_name = label_text(coordinate.item()), coordinate.attrs.get("long_name", name)
    if name == "method":
        return value
    if long_name in (name, LONG_NAMES.get(name)):  # The name itself tells the units.
        return f"{name} = {value}"
    units = coordinate.attrs.get("units", "1")
    return f"{long_name} = {value}{_AFTER_NUMBERS.get(units, f' {units}')}"


def point_label(data: xr.Dataset | xr.DataArray, names: Iterable[Any]) -> str:
    """Where `data` lies along the coordinates of these names."""
    return literal(", ".join(_coordinate_label(name, data[name]) for name in names))


@functools.cache
def _family_with(letter: str) -> str | None:
    """An installed font that has this letter."""
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda entry: entry.name):
        if entry.style == "normal" and not entry.name.startswith("Last Resort"):
            try:
                if font_manager.get_font(entry.fname).get_char_index(ord(letter)):
                    return entry.name
            except (OSError, RuntimeError):
                continue
    return None


def _add_missing_fonts(ax: Axes) -> None:
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    legend = ax.get_legend()
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.get_xticklabels()]
    for text in texts + (legend.get_texts() if legend else []):
        missing = {each for each in text.get_text() if not usual.get_char_index(ord(each))}
        if families := sorted(filter(None, set(map(_family_with, missing - {"\n"})))):
            text.set_fontfamily([*rcParams["font.family"], *families])


def finish(ax: Axes, data: xr.Dataset | xr.DataArray | None = None, **legend: Any) -> Axes:
    """Add a grid, a legend, and a title that says what `data` was narrowed to."""
    ax.grid(True, alpha=0.3)
    if data is not None and not ax.get_title():
        fixed = [name for name in fixed_coordinates(data) if name != "method"]
        ax.set_title(point_label(data, fixed), fontsize="medium", pad=_TITLE_PAD)
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if 0 < len(entries) <= _MAX_LEGEND_ENTRIES:
        legend = {"fontsize": "small", "ncols": 1 + len(entries) // 9, **legend}
        ax.legend(list(entries.values()), list(entries), **legend)
    _add_missing_fonts(ax)
    return ax
