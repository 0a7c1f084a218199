"""Sort a table that has one value in each row into a group of rows for each sensor."""

import re

from beamdsl._errors import InputError
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.text import spelling
from beamdsl._recordings.formats.text.table import Row, Table

Groups = dict[str, list[Row]]
Moment = tuple[str, ...]

_WHOLE = re.compile(r"[0-9]+(?:[.,]0+)?")


def channel_key(table: Table, probe: list[Row]) -> int | None:
    """The column that says which sensor a row is from, if the table has one."""
    keys = [place for place, name in enumerate(table.names) if names.means_sensor(name)]
    pairs = names.iq_pairs(table.names)
    if len(keys) != 1 or len(pairs) > 1 or (table.width > 6 and not pairs):
        return None
    is_numbered = any(map(str.isdigit, table.names[keys[0]]))
    cells = [row.cells[keys[0]] for row in probe]
    are_labels = all(_WHOLE.fullmatch(cell) or not spelling.is_number(cell) for cell in cells)
    return keys[0] if are_labels and not is_numbered and len(set(cells)) < len(cells) else None


def rows_by_channel(table: Table, key: int, decimal: str) -> Groups:
    """Each sensor's rows, in step with the others'."""
    groups: Groups = {}
    for line in table.lines():
        row = table.row(*line)
        groups.setdefault(row.cells[key], []).append(row)
    labels = list(groups)
    order = names.numbered_order([re.sub(r"[.,]0+$", "", label) for label in labels])
    return _in_step({labels[at]: groups[labels[at]] for at in order}, table, key, decimal)


def _is_shared(groups: Groups, place: int) -> bool:
    """A sample's number recurs for each sensor, and a row's number does not."""
    first, *others = ({row.cells[place] for row in rows} for rows in groups.values())
    return any(2 * len(first & other) > min(len(first), len(other)) for other in others)


def _in_step(groups: Groups, table: Table, key: int, decimal: str) -> Groups:
    """Line the rows up by their sample numbers or times, where those tell them apart."""
    clocks = [p for p, name in enumerate(table.names) if names.means_index(name)]
    clocks = [place for place in clocks if _is_shared(groups, place)]
    by_moment = {
        label: {tuple(row.cells[place] for place in clocks): row for row in rows}
        for label, rows in groups.items()
    }
    if not clocks or any(len(by_moment[label]) < len(rows) for label, rows in groups.items()):
        return groups
    if all(len(set(moments)) == 1 for moments in zip(*by_moment.values(), strict=False)):
        return groups

    def as_numbers(moment: Moment) -> list[float]:
        return [spelling.number(cell, decimal).real for cell in moment]

    moments = sorted({moment for rows in by_moment.values() for moment in rows})
    if all(spelling.is_number(cell) for moment in moments for cell in moment):
        moments.sort(key=as_numbers)
    for label, rows in by_moment.items():
        if missing := next((moment for moment in moments[: len(rows)] if moment not in rows), None):
            at = ", ".join(f"{table.names[p]} {c}" for p, c in zip(clocks, missing, strict=True))
            raise InputError(
                f"{table.path}: {table.names[key]} {label} has no row for {at}, so the sensors "
                "would be out of step. Add that row, or remove the other sensors' rows for it."
            )
    return {label: [rows[m] for m in moments[: len(rows)]] for label, rows in by_moment.items()}
