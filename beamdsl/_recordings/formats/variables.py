"""Find the samples among the named arrays of a file, and which way round they lie."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.binary import Key, Region
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values, combine, side_by_side


@dataclass(frozen=True)
class Variable:
    """An array of numbers in a file; `take(key)` reads part of it."""

    name: str
    shape: tuple[int, ...]
    take: Callable[[Key], Values]
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def in_memory(cls, name: str, array: Values) -> "Variable":
        return cls(name, array.shape, array.__getitem__)

    @classmethod
    def in_file(
        cls, name: str, region: Region, shape: tuple[int, ...], dtype: Any, column_major: bool
    ) -> "Variable":
        if column_major:
            return cls.in_file(name, region, shape[::-1], dtype, False).transposed()
        return cls(name, shape, lambda key: region.take(shape or (1,), dtype, key or ([0],)))

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.shape) if size != 1]

    @property
    def size_in_words(self) -> str:
        return " × ".join(f"{size:,}" for size in self.shape) or "one number"

    def transposed(self) -> "Variable":
        return replace(self, shape=self.shape[::-1], take=lambda key: self.take(key[::-1]).T)

    def values(self, key: Key) -> Values:
        """Like `take`, with records of a real and an imaginary part made complex."""
        stored = np.asarray(self.take(key))
        if not stored.dtype.names:
            return stored
        ((real, imag),) = names.iq_pairs(stored.dtype.names)
        return combine(stored[stored.dtype.names[real]], stored[stored.dtype.names[imag]])

    def first_value(self) -> Values:
        return self.values((slice(0, 1),) * len(self.shape))


def holds_numbers(dtype: Any) -> bool:
    if not isinstance(dtype, np.dtype):
        return False
    if dtype.names:
        # h5py widens a damaged field until it overlaps the next, and then overruns its buffer.
        if sum(dtype[name].itemsize for name in dtype.names) > dtype.itemsize:
            return False
        parts_are_real = all(dtype[name].kind in "iuf" for name in dtype.names)
        return len(dtype.names) == 2 and parts_are_real and bool(names.iq_pairs(dtype.names))
    return dtype.kind in "iufc"


def samples_among(
    variables: Sequence[Variable],
    path: Path,
    request: Request,
    attributes: Mapping[str, Any] | None = None,
) -> Stream:
    """The variables that were asked for, or else the file's one matrix."""
    merged = _with_parts_merged(variables)
    if request.variable:
        by_name = {variable.name: variable for variable in (*variables, *merged)}
        asked = [name.lstrip("/") for name in request.variable]
        asked = [
            part for name in asked for part in ([name] if name in by_name else name.split(","))
        ]
        for name in asked:
            if name not in by_name:
                raise InputError(
                    f"{path} has no array of numbers named {name!r}. It holds {_listing(merged)}."
                )
        chosen = [by_name[name] for name in asked]
    else:
        chosen = [_only_candidate(merged, path)]
    streams = [oriented(variable, path, request) for variable in chosen]
    scalars = {v.name: v.first_value() for v in variables if not v.long_axes}
    scalars = {**(attributes or {}), **scalars, **chosen[0].attributes}
    stream = side_by_side(streams, [variable.name for variable in chosen])
    return replace(stream, **names.rate_and_frequency(scalars))


def _with_parts_merged(variables: Sequence[Variable]) -> list[Variable]:
    """The variables, with each pair such as x_real and x_imag as one complex x."""
    merged = dict(enumerate(variables))
    for first, second in names.iq_pairs([variable.name for variable in variables]):
        real, imag = variables[first], variables[second]
        if real.shape == imag.shape and 0 not in real.shape and real.long_axes:
            if any(np.iscomplexobj(part.first_value()) for part in (real, imag)):
                continue
            stem = real.name.rpartition("_")[0]
            if not stem or not imag.name.startswith(stem) or any(v.name == stem for v in variables):
                stem = f"{real.name}+{imag.name}"
            merged[first] = complex_variable(stem, real, imag)
            del merged[second]
    return list(merged.values())


def complex_variable(name: str, real: Variable, imag: Variable) -> Variable:
    return replace(real, name=name, take=lambda key: combine(real.values(key), imag.values(key)))


def _listing(variables: Sequence[Variable], most: int = 8) -> str:
    shown = [f"{v.name!r} ({v.size_in_words})" for v in variables[:most]]
    more = f" and {len(variables) - most} more" if len(variables) > most else ""
    return ", ".join(shown) + more if shown else "no numbers"


def _only_candidate(variables: Sequence[Variable], path: Path) -> Variable:
    filled = [variable for variable in variables if math.prod(variable.shape) > 1]
    candidates = [variable for variable in filled if len(variable.long_axes) > 1] or filled
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{path} has no matrix of samples: it holds {_listing(variables)}.")
    if all(len(_without_iq_axis(variable).long_axes) > 2 for variable in candidates):
        raise InputError(
            f"{path} has no sensors × samples matrix, only variables with three or more axes: "
            f"{_listing(candidates, 3)}. {_RESHAPE}"
        )
    raise InputError(
        f"{path} has several arrays that could be the samples: {_listing(candidates, 20)}. "
        f"Choose one with {option('variable')}, or several, with commas, as channels."
    )


_RESHAPE = "Slice or reshape the one you want to two axes, and save that."


def _without_iq_axis(variable: Variable) -> Variable:
    """A real array with a third axis of length two, as a complex matrix."""
    axes = variable.long_axes
    twos = [axis for axis in axes if variable.shape[axis] == 2]
    if len(axes) != 3 or not twos or 0 in variable.shape or np.iscomplexobj(variable.first_value()):
        return variable
    labels = variable.dimensions or ("",) * len(variable.shape)
    axis = max(twos, key=lambda axis: (not names.means_sensor(labels[axis]), axis))

    def take(key: Key) -> Values:
        both = variable.values((*key[:axis], slice(0, 2), *key[axis + 1 :]))
        return combine(*np.split(both, 2, axis))

    shape = (*variable.shape[:axis], 1, *variable.shape[axis + 1 :])
    return replace(variable, shape=shape, take=take)


def oriented(stored: Variable, path: Path, request: Request) -> Stream:
    """A vector as one channel, or a matrix as one channel for each sensor."""
    where = f"{stored.name!r} in {path}" if stored.name else str(path)
    variable = _without_iq_axis(stored)
    shape, axes = variable.shape, variable.long_axes
    if 0 in shape or not axes:
        raise InputError(f"{where} is {stored.size_in_words}, so it has no samples to use.")
    if len(axes) > 2:
        raise InputError(
            f"{where} is {stored.size_in_words}, not a sensors × samples matrix. {_RESHAPE}"
        )
    if len(shape) == 2 and request.sensor_axis is not None:
        axes = [0, 1]
    sensor_axis, layout = None, "one channel"
    if len(axes) == 2:
        side, reason = _sensor_side(variable, axes, where, request)
        sensor_axis = axes.pop(side)
        layout = f"stored as {stored.size_in_words}; {sensors_are(side, reason)}"
    sample_axis = axes[0]

    def read(channels: list[int], start: int, stop: int) -> Values:
        key: list[slice | list[int]] = [slice(0, 1)] * len(shape)
        key[sample_axis] = slice(start, stop)
        if sensor_axis is not None:
            no_gaps = channels[-1] - channels[0] < len(channels)
            key[sensor_axis] = slice(channels[0], channels[-1] + 1) if no_gaps else channels
        values = np.moveaxis(variable.values(tuple(key)), sample_axis, -1)
        return values.reshape(len(channels), stop - start)

    sensors = 1 if sensor_axis is None else shape[sensor_axis]
    return Stream(sensors, shape[sample_axis], read, layout, variable=stored.name or None)


def sensors_are(side: int, reason: str) -> str:
    return f"the {('rows', 'columns')[side]} are the sensors ({reason})"


def _sensor_side(
    variable: Variable, axes: list[int], where: str, request: Request
) -> tuple[int, str]:
    if variable.dimensions and request.sensor_axis is None:
        first, second = (variable.dimensions[axis] for axis in axes)
        rows = names.means_sensor(first) or names.means_time(second)
        columns = names.means_sensor(second) or names.means_time(first)
        if rows != columns:
            return int(columns), "by the dimensions' names"
    return side_by_shape(variable.shape[axes[0]], variable.shape[axes[1]], where, request)


def side_by_shape(rows: int, columns: int, where: str, request: Request) -> tuple[int, str]:
    """Whether rows (0) or columns (1) are the sensors of an unlabelled matrix, and why."""
    if request.sensor_axis is not None:
        return request.sensor_axis, "as asked"
    if rows == columns:
        warn(
            f"{where} is square, so its rows are taken as the sensors. Say which way round it "
            f"is with {option('sensor_axis')}."
        )
        return 0, "a guess"
    return int(columns < rows), "the shorter axis"
