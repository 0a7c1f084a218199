"""Titles, axis labels and legends that show users' text as it was written."""

import functools
from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes

from beamdsl._results.summary_text import fixed_coordinates
from beamdsl._results.text import label_text

_MAX_LEGEND_ENTRIES = 24


def literal(value: Any) -> str:
    """Text in which Matplotlib sees no mathematics, and no underscore that hides a legend entry."""
    text = label_text(value).replace("$", r"\$")
    return "\u200b" + text if text.startswith("_") else text


def quantity(name: Any, attrs: Mapping[Any, Any]) -> str:
    text, units = attrs.get("long_name", name), attrs.get("units", "1")
    return literal(text if units in ("", "1") else f"{text} ({units})")


def point_label(point: Mapping[Any, Any]) -> str:
    """Methods go by their labels alone, and the rest as name = value."""
    return literal(
        ", ".join(
            label_text(value) if name == "method" else f"{name} = {label_text(value)}"
            for name, value in point.items()
        )
    )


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
        fixed = {name: each for name, each in fixed_coordinates(data).items() if name != "method"}
        ax.set_title(point_label(fixed), fontsize="medium")
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if 0 < len(entries) <= _MAX_LEGEND_ENTRIES:
        legend = {"fontsize": "small", "ncols": 1 + len(entries) // 9, **legend}
        ax.legend(list(entries.values()), list(entries), **legend)
    _add_missing_fonts(ax)
    return ax
