"""Decide which columns of a table are channels, and which only count rows or tell the time."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beamdsl._errors import InputError, warn
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.text import spelling

_POLAR = {"phase", "angle", "arg", "mag", "magnitude", "abs"}
# A counter's steps are equal, but for the rounding of a printed time. Three steps show that.
_STEP_TOLERANCE, _FEWEST_EVEN_VALUES = 0.01, 4
_FEWEST_RISES = 16  # Noise keeps rising this long by chance once in 17 factorial times.


def channel_columns(
    labels: Sequence[str],
    columns: Sequence[Sequence[str]],
    decimal: str,
    path: Path,
    noun: str = "column",
) -> list[tuple[int, ...]]:
    """For each channel, the place of its one column, or the places of its I and Q columns.

    A channel whose columns have no numbers has no places, so that the others keep their numbers.
    """
    numeric = [p for p, column in enumerate(columns) if any(map(spelling.is_number, column))]
    complexes = [p for p in numeric if any(map(spelling.is_complex, columns[p]))]
    # A counter that was stacked with the samples is written as they are: 0+0i, 1+0i, ...
    for place in complexes[:2] + complexes[2:][-1:]:
        stacked = _values(columns[place], decimal)
        is_counter = names.means_index(labels[place]) or _counts(stacked.real, False)
        if is_counter and not stacked.imag.any():
            complexes.remove(place)
            numeric.remove(place)
    pairs = [pair for pair in names.iq_pairs(labels) if not set(pair) & set(complexes)]
    in_pairs = {place for pair in pairs for place in pair}
    rest = [p for p in numeric if p not in in_pairs and p not in complexes]
    values = {place: _values(columns[place], decimal).real for place in rest}
    first_named = min([*complexes, *in_pairs], default=0)
    # Only the outer columns can be unnamed counters; a slow signal may rise anywhere.
    outer = {*rest[:2], *rest[-1:]}
    are_slow = not (pairs or complexes) and _are_slow([values[place] for place in rest])
    rest = [
        place
        for place in rest
        if not names.means_index(labels[place])
        and not (place in outer and _counts(values[place], place < first_named, are_slow))
    ]
    parts = names.iq_parts(labels)
    for place in rest:
        if pairs and parts[place]:
            raise InputError(
                f"{path}: the column {labels[place]!r} has no matching I or Q column. "
                "Name each pair alike, such as I0 and Q0."
            )
    if pairs or complexes:
        # A spreadsheet writes a dead channel as plain zeros.
        singles = complexes + [p for p in rest if not pairs and not values[p].any()]
    else:
        singles = rest
        if any(_POLAR & set(names.words(labels[place])) for place in rest):
            raise InputError(f"{path} has magnitude or phase columns. Save I and Q instead.")
    channels = sorted([*pairs, *((place,) for place in singles)])
    if not channels:
        raise InputError(f"{path} has only an index or time column, and no samples.")
    lost: list[tuple[int, ...]] = [pair for pair in pairs if not set(pair) <= set(numeric)]
    if len(lost) == len(channels):
        raise InputError(f"{path} has no numbers in its I and Q {noun}s.")
    if not pairs:
        lost = [(place,) for place in _lost_sensors(labels, columns, singles, not complexes)]
    channels = sorted({*channels, *lost})
    channels = [channels[at] for at in names.numbered_order([labels[c[0]] for c in channels])]
    _warn_of_unused(labels, columns, channels, lost, rest, f"{path}: {noun}")
    return [() if channel in lost else channel for channel in channels]


def _lost_sensors(
    labels: Sequence[str], columns: Sequence[Sequence[str]], used: list[int], are_real: bool
) -> list[int]:
    """The columns that stand for a sensor but have no numbers, rather than notes or spacing."""
    first, last = min(used), max(used)
    gaps = [place for place in range(first, last) if not any(columns[place])]
    if not any(labels[place] for place in used):
        groups = itertools.groupby(range(first, last + 1), gaps.__contains__)
        lengths = [len(list(group)) for _, group in groups]
        are_regular = len(set(lengths[::2])) == len(set(lengths[1::2])) == 1 and len(lengths) > 3
        spoil_pairs = are_real and (len(used) + len(gaps)) % 2
        return [] if are_regular or spoil_pairs else gaps
    model = labels[last]
    are_alike = all(names.are_siblings(labels[place], model) for place in used)
    return [
        place
        for place, label in enumerate(labels)
        if not any(map(spelling.is_number, columns[place]))
        and not names.means_index(label)
        and (names.are_siblings(label, model) if are_alike else label and place in gaps)
    ]


def _values(column: Sequence[str], decimal: str) -> np.ndarray:
    values = []
    for cell in column:
        try:
            values.append(spelling.number(cell, decimal))
        except ValueError:
            continue
    return np.array(values)


def _are_slow(columns: Sequence[np.ndarray]) -> bool:
    """Whether every column is a smooth curve, so that rising is no sign of a clock."""
    slopes = (np.sign(steps[steps != 0]) for steps in map(np.diff, columns))
    return all(np.count_nonzero(np.diff(signs)) <= 1 for signs in slopes)


def _counts(values: np.ndarray, before_the_samples: bool, among_slow: bool = False) -> bool:
    """Whether values rise as a counter or a clock does."""
    steps = np.diff(values)
    if not steps.size or not (steps >= 0).all() or not steps.any():
        return False
    is_even = len(values) >= _FEWEST_EVEN_VALUES and np.allclose(
        steps, steps[0], _STEP_TOLERANCE, 0
    )
    keeps_rising = int(np.count_nonzero(steps)) >= _FEWEST_RISES and not among_slow
    return before_the_samples or is_even or keeps_rising


def _warn_of_unused(
    labels: Sequence[str],
    columns: Sequence[Sequence[str]],
    channels: list[tuple[int, ...]],
    lost: Sequence[tuple[int, ...]],
    unexplained: list[int],
    where: str,
) -> None:
    """Name the columns that are left out but might have been meant as samples."""
    used = {place for channel in channels for place in channel}
    first, last = min(used), max(used)
    blamed = {min(channel, key=lambda place: any(columns[place])) for channel in lost}
    for place, (label, column) in enumerate(zip(labels, columns, strict=True)):
        is_among_samples = first < place < last and (label or any(column))
        is_numbered_sensor = names.means_sensor(label) and any(map(str.isdigit, label))
        is_unnamed = place in unexplained and not label
        is_lost = place in blamed
        if is_lost or (
            place not in used and (is_among_samples or is_numbered_sensor or is_unnamed)
        ):
            cause = (
                f"{column[0]!r} is not a sample like the others" if any(column) else "it is empty"
            )
            warn(
                f"{where} {repr(label) if label else place + 1} is left out, because {cause}."
                + (" The other channels keep their numbers." if is_lost else "")
            )
