"""What the user asked to read, checked once for every reader."""

import numbers
import re
import reprlib
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from beamdsl._checks import whole_number
from beamdsl._errors import InputError

IQ_LAYOUTS = ("pairs", "halves", "time", "none")
_MOST_CHANNELS = 65_536


@dataclass(frozen=True)
class Request:
    variables: tuple[str, ...] = ()
    format: str | None = None
    channels: tuple[int, ...] | None = None
    start: int = 0
    count: int | None = None
    sensor_axis: int | None = None
    interleaved: int | None = None
    iq: str | None = None
    open_files: ExitStack = field(default_factory=ExitStack)

    @property
    def stop(self) -> int | None:
        return None if self.count is None else self.start + self.count

    def open(self, path: Path) -> BinaryIO:
        """The file, kept open until the samples have been read."""
        return self.open_files.enter_context(path.open("rb"))


def option(keyword: str, value: object = "") -> str:
    """An option as Python and the command line each spell it, for a message."""
    flag = "--" + keyword.replace("_", "-")
    return f"{keyword}= ({flag})" if value == "" else f"{keyword}={value!r} ({flag} {value})"


def channel_numbers(channels: Any) -> tuple[int, ...]:
    """The numbers in a sequence, or in text such as "0,2,4-7"."""
    if isinstance(channels, str):
        channels = (number for word in re.findall(r"[^\s,]+", channels) for number in _span(word))
    elif isinstance(channels, numbers.Number):
        channels = [channels]
    elif not isinstance(channels, Iterable):
        raise InputError(f"channels must be like [0, 2, 3] or '0,2-3', not {channels!r}.")
    chosen: dict[int, None] = {}
    for channel in channels:
        number = whole_number("A channel", channel, at_least=0, at_most=_MOST_CHANNELS)
        if number in chosen:
            raise InputError(f"Channel {number} is chosen twice. Give each channel once.")
        chosen[number] = None
    if not chosen:
        raise InputError("No channels are chosen. Give numbers from 0, such as 0,2,4-7.")
    return tuple(chosen)


def _span(word: str) -> range:
    match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
    if not match:
        raise InputError(
            f"{reprlib.repr(word)} is not a channel. Give numbers from 0 and ranges that "
            "include both ends, such as 0,2,4-7."
        )
    first, last = int(match[1]), int(match[2] or match[1])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def variable_names(variable: Any) -> tuple[str, ...]:
    names = variable if isinstance(variable, list | tuple) else [variable]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"variable must be a name or a list of them, not {variable!r}.")
    return tuple(names)


def axis_number(sensor_axis: Any) -> int:
    axes = {"0": 0, "row": 0, "rows": 0, "1": 1, "-1": 1, "column": 1, "columns": 1}
    if str(sensor_axis).lower() not in axes:
        raise InputError(
            f"sensor_axis must be 'rows' (0) or 'columns' (1), not {reprlib.repr(sensor_axis)}."
        )
    return axes[str(sensor_axis).lower()]


def iq_layout(iq: Any) -> str:
    if not isinstance(iq, str) or iq not in IQ_LAYOUTS:
        raise InputError(f"iq must be one of {', '.join(IQ_LAYOUTS)}, not {reprlib.repr(iq)}.")
    return iq
