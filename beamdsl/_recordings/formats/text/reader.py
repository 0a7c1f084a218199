"""CSV and other text tables of samples."""

import itertools
import re
import reprlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.orientation import oriented, sensors_are, side_by_shape
from beamdsl._recordings.formats.text import spelling
from beamdsl._recordings.formats.text.columns import channel_columns
from beamdsl._recordings.formats.text.groups import channel_key, rows_by_channel
from beamdsl._recordings.formats.text.table import Row, Table
from beamdsl._recordings.formats.variable import Variable
from beamdsl._recordings.request import Request, option
from beamdsl._recordings.stream import Stream, Values, combine, paired, side_by_side

_PROBE_ROWS = 200
_ZERO = re.compile(r"-?0(?:[.,]0+)?")


def open_text(path: Path, request: Request) -> Stream:
    table = Table(path)
    # Counting past the last sample wanted is needed only to see which axis is shorter.
    enough = None if request.stop is None else max(2 * request.stop, table.width + 1)
    last = deque(enumerate(itertools.islice(table.lines(), enough), 1), maxlen=1)
    if not last:
        raise InputError(f"{path} has no rows of samples.")
    length, last_line = last[0]
    probe = _probe(table, length)
    cells = zip(spelling.split(last_line[1], table.separator), _columns(probe), strict=False)
    if any(spelling.is_number(late) and not any(early) for late, early in cells):
        probe.append(table.row(*last_line))  # A column that fills later is not an empty one.
    decimal = _decimal_mark(table, probe)
    has_pairs = bool(names.iq_pairs(table.names))
    is_labelled = has_pairs or sum(map(names.means_sensor, table.names)) > 1
    if (key := channel_key(table, probe)) is not None:
        stream = _one_row_for_each_value(table, key, decimal)
    elif is_labelled and request.sensor_axis is None:
        stream = _sensors_in_columns(table, probe, length, decimal, request, "by the header")
    else:
        side, reason = side_by_shape(length, table.width, str(path), request)
        if side == 1:
            stream = _sensors_in_columns(table, probe, length, decimal, request, reason)
        elif has_pairs:
            raise InputError(
                f"{path} names I and Q columns, so its sensors are in columns. "
                f"Leave out {option('sensor_axis')}."
            )
        else:
            stream = replace(_sensors_in_rows(table, decimal), layout=sensors_are(0, reason))
    return replace(stream, **names.rate_and_frequency(_settings(table.preamble, decimal)))


def _probe(table: Table, length: int) -> list[Row]:
    """Rows to judge the columns by. A capture may begin with zeros, which show nothing."""
    silence = 0
    for _, line in itertools.islice(table.lines(), length):
        cells = spelling.split(line, table.separator)
        if 2 * sum(map(bool, map(_ZERO.fullmatch, cells))) <= table.width:
            break
        silence += 1
    else:
        silence = 0
    first = max(silence - _PROBE_ROWS // 2, 0)
    lines = itertools.islice(table.lines(), first, first + _PROBE_ROWS)
    return [table.row(*line) for line in lines]


def _columns(rows: Sequence[Row]) -> list[tuple[str, ...]]:
    return list(zip(*(row.cells for row in rows), strict=True))


def _decimal_mark(table: Table, probe: list[Row]) -> str:
    columns = _columns(probe)[:500]
    if table.separator == "," and not any("." in cell for cells in columns for cell in cells):
        for row in probe:
            for cell in row.cells[1:]:
                if re.fullmatch(r"0[0-9]+|[0-9]+[+-](?:[ij]-?)?[0-9]+", cell):
                    raise InputError(
                        f"{table.path}, line {row.line}: {cell!r} suggests that commas both "
                        "separate values and mark decimals. Separate them by semicolons."
                    )
    try:
        return spelling.decimal_mark(columns, table.separator)
    except spelling.MaybeThousands as error:
        line = next(row.line for row in probe if error.cell in row.cells)
        raise _thousands_or_decimal(error.cell, line, table.path) from None


def _thousands_or_decimal(cell: str, line: int, path: Path) -> InputError:
    return InputError(
        f"{path}, line {line}: {cell!r} could be a decimal or a number of thousands. "
        "Save it without thousands separators, or with more decimal places."
    )


def _parse(cell: str, line: int, decimal: str, path: Path) -> complex:
    try:
        return spelling.number(cell, decimal)
    except spelling.MaybeThousands:
        raise _thousands_or_decimal(cell, line, path) from None
    except ValueError:
        problem = f"{reprlib.repr(cell)} is not a number" if cell else "a value is missing"
        if spelling.is_number(cell):
            problem += f" with the decimal mark {decimal!r} that the other values have"
        raise InputError(f"{path}, line {line}: {problem}. Mend or remove that row.") from None


def _samples(
    rows: Iterable[Row], channels: Sequence[tuple[int, ...]], decimal: str, path: Path
) -> Values:
    """The channels' values in these rows: one row for each channel, real if all of them are."""
    places = [place for channel in channels for place in channel]
    cells = (_parse(row.cells[p], row.line, decimal, path) for row in rows for p in places)
    parts = iter(np.fromiter(cells, complex).reshape(-1, len(places)).T)
    return np.array(
        [combine(next(parts).real, next(parts).real) if c[1:] else next(parts) for c in channels]
    )


def _is_real(channels: Sequence[tuple[int, ...]], columns: Sequence[Sequence[str]]) -> bool:
    return not any(c[1:] or any(map(spelling.is_complex, columns[c[0]])) for c in channels if c)


def _absent(channels: Sequence[tuple[int, ...]]) -> frozenset[int]:
    return frozenset(number for number, channel in enumerate(channels) if not channel)


def _real_if(is_real: bool, values: Values) -> Values:
    return values.real if is_real and not values.imag.any() else values


def _sensors_in_columns(
    table: Table, probe: list[Row], length: int, decimal: str, request: Request, reason: str
) -> Stream:
    columns = _columns(probe)
    channels = channel_columns(table.names, columns, decimal, table.path)
    is_real = _is_real(channels, columns)

    resumable: dict[int, Iterator[tuple[int, str]]] = {}  # So that blocks do not scan again.

    def read(chosen: list[int], start: int, stop: int) -> Values:
        lines = resumable.pop(start, None) or itertools.islice(table.lines(), start, None)
        if request.block:
            resumable[stop] = lines
        rows = (table.row(*line) for line in itertools.islice(lines, stop - start))
        return _real_if(is_real, _samples(rows, [channels[c] for c in chosen], decimal, table.path))

    stream = Stream(len(channels), length, read, sensors_are(1, reason), absent=_absent(channels))
    is_named = any(names.means_sensor(table.names[channel[0]]) for channel in channels if channel)
    if not is_real or is_named or request.iq or len(channels) % 2:
        return stream
    warn(
        f"{table.path} has {len(channels)} real columns with no I/Q names, so they are taken as "
        f"I, Q, I, Q, ... Confirm that with {option('iq', 'pairs')}, or give halves or none."
    )
    return paired(stream, "pairs", str(table.path))


def _whole(values: Values, path: Path) -> Stream:
    return oriented(Variable.in_memory("", values), path, Request(sensor_axis=0))


def _sensors_in_rows(table: Table, decimal: str) -> Stream:
    rows = [table.row(*line) for line in table.lines()]
    firsts = [row.cells[0] for row in rows]
    counts = any(firsts == [str(n + first) for n in range(len(rows))] for first in (0, 1))
    has_labels = (counts and len(rows) > 1) or not any(map(spelling.is_number, firsts))
    has_labels = has_labels or not spelling.is_number(firsts[-1])
    gaps = [
        Row(n, [""] * table.width) for n in table.empty_rows if rows[0].line < n < rows[-1].line
    ]
    rows = sorted(rows + gaps)
    labels = [row.cells[0] if has_labels else "" for row in rows]
    cells = [row.cells[has_labels:] for row in rows]
    probe = [row[:_PROBE_ROWS] for row in cells]
    channels = channel_columns(labels, probe, decimal, table.path, "row")

    def values(place: int) -> Values:
        return np.array([_parse(c, rows[place].line, decimal, table.path) for c in cells[place]])

    samples = np.zeros((len(channels), len(cells[0])), complex)
    for row, c in zip(samples, channels, strict=True):
        if c:
            row[:] = combine(values(c[0]).real, values(c[1]).real) if c[1:] else values(c[0])
    stream = _whole(_real_if(_is_real(channels, probe), samples), table.path)
    return replace(stream, absent=_absent(channels))


def _one_row_for_each_value(table: Table, key: int, decimal: str) -> Stream:
    groups = rows_by_channel(table, key, decimal)
    for row in itertools.chain(*groups.values()):
        del row.cells[key]
    columns = _columns(next(iter(groups.values()))[:_PROBE_ROWS])
    labels = table.names[:key] + table.names[key + 1 :]
    channels = list(filter(None, channel_columns(labels, columns, decimal, table.path)))
    is_real = _is_real(channels, columns)
    streams = [
        _whole(_real_if(is_real, _samples(rows, channels, decimal, table.path)), table.path)
        for rows in groups.values()
    ]
    stream = side_by_side(streams, [f"{table.names[key]} {label}" for label in groups])
    return replace(stream, layout=f"the column {table.names[key]!r} names each row's sensor")


def _settings(preamble: Sequence[str], decimal: str) -> dict[str, float]:
    """Lines such as "Sample rate: 2.4 MHz" above the table."""
    settings = {}
    for line in preamble:
        match = re.fullmatch(
            r'[#%"\s]*([A-Za-z_ ()\[\]]+?)["\s]*[:=,;\t]["\s]*([0-9][0-9.,eE+-]*?)'
            r'[\s,;"]*(?:([kMG]?)Hz)?[\s,;"]*',
            line[:200],
        )
        if match and spelling.is_number(match[2]):
            scale = {"k": 1e3, "M": 1e6, "G": 1e9}.get(match[3], 1)
            try:
                settings[match[1]] = spelling.number(match[2], decimal).real * scale
            except ValueError:
                continue
    return settings
