"""Decide which axes of a stored array are the sensors, the samples, and I and Q."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.binary import Key, as_slice
from beamdsl._recordings.formats.variable import Variable
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values, combine


def oriented(stored: Variable, path: Path, request: Request) -> Stream:
    """A vector as one channel, and a matrix or a panel as one channel for each sensor."""
    where = f"{stored.name!r} in {path}" if stored.name else str(path)
    if 0 in stored.shape or not stored.long_axes:
        raise InputError(f"{where} is {stored.size_in_words}, so it has no samples to use.")
    asked = request.sensor_axis if isinstance(request.sensor_axis, tuple) else ()
    variable = _without_iq_axis(stored, asked)
    shape, axes = variable.shape, variable.long_axes
    if len(shape) == 2 and request.sensor_axis is not None:
        axes = [0, 1]
    sensor_axes: tuple[int, ...] = ()
    layout, described = "one channel", f"stored as {stored.size_in_words}"
    if asked or len(axes) > 2:
        sensor_axes = _panel_axes(variable, f"{where} is {stored.size_in_words}", request)
        order = ", then along axis ".join(map(str, sensor_axes[::-1]))
        layout = f"{described}; the sensors count along axis {order}"
    elif len(axes) == 2:
        side, reason = _sensor_side(variable, axes, where, request)
        sensor_axes, layout = (axes[side],), f"{described}; {sensors_are(side, reason)}"
    (sample_axis,) = set(axes) - set(sensor_axes)

    def read(channels: list[int], start: int, stop: int) -> Values:
        key: list[slice | list[int]] = [slice(0, size) for size in shape]
        key[sample_axis] = slice(start, stop)
        if len(sensor_axes) == 1:
            key[sensor_axes[0]] = as_slice(channels)
        wanted = (*sensor_axes, sample_axis)
        values = np.moveaxis(variable.values(tuple(key)), wanted, range(len(wanted)))
        values = values.reshape(-1, stop - start)
        return values if len(values) == len(channels) else values[channels]

    sensors = math.prod(shape[axis] for axis in sensor_axes)
    return Stream(sensors, shape[sample_axis], read, layout, variable=stored.name or None)


def _without_iq_axis(variable: Variable, sensor_axes: tuple[int, ...]) -> Variable:
    """A real array with a further axis of length two, as a complex one."""
    axes = variable.long_axes
    twos = [axis for axis in axes if variable.shape[axis] == 2 and axis not in sensor_axes]
    if len(axes) < 3 or not twos or np.iscomplexobj(variable.first_value()):
        return variable
    labels = variable.dimensions or ("",) * len(variable.shape)
    axis = max(twos, key=lambda axis: (not names.means_sensor(labels[axis]), axis))

    def take(key: Key) -> Values:
        both = variable.values((*key[:axis], slice(0, 2), *key[axis + 1 :]))
        return combine(*np.split(both, 2, axis))

    shape = (*variable.shape[:axis], 1, *variable.shape[axis + 1 :])
    return replace(variable, shape=shape, take=take)


def _panel_axes(variable: Variable, size: str, request: Request) -> tuple[int, ...]:
    """The axes that count sensors, the slowest first. One other axis must be left for time."""
    axes, asked = variable.long_axes, request.sensor_axis
    if isinstance(asked, tuple):
        if max(asked) < len(variable.shape) and len(set(axes) - set(asked)) == 1:
            return asked
    elif asked is None and len(axes) == 3:
        labels = variable.dimensions or ("",) * len(variable.shape)
        time = max(axes, key=lambda a: (names.means_time(labels[a]), variable.shape[a], a))
        rows, columns = (axis for axis in axes if axis != time)
        if not all(names.means_panel_side(labels[axis]) for axis in (rows, columns)):
            warn(
                f"{size}, so it is taken as a panel of {variable.shape[rows]} × "
                f"{variable.shape[columns]} sensors, counted row by row. Confirm that with "
                f"{option('sensor_axis', f'{rows},{columns}')}. If an axis counts frames or "
                "trials instead, save one of them, or join them in time."
            )
        return rows, columns
    raise InputError(
        f"{size}, not a sensors × samples matrix. For a panel, name every axis but time, as in "
        f"{option('sensor_axis', '0,1')}. Otherwise slice or reshape it to two axes, and save that."
    )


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
    if isinstance(request.sensor_axis, tuple):
        raise InputError(f"{where} has only rows and columns. Give one as {option('sensor_axis')}.")
    if request.sensor_axis is not None:
        return request.sensor_axis, "as asked"
    if rows == columns:
        warn(
            f"{where} is square, so its rows are taken as the sensors. Say which way round it "
            f"is with {option('sensor_axis')}."
        )
        return 0, "a guess"
    return int(columns < rows), "the shorter axis"
