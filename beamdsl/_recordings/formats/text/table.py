"""Find the table in a text file: skip titles, keep the header, and yield rows of cells."""

import io
import itertools
import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from beamdsl._checks import MAX_SENSORS
from beamdsl._errors import InputError
from beamdsl._recordings.formats import names
from beamdsl._recordings.formats.text import spelling
from beamdsl._recordings.formats.text.spelling import is_number

# Enough lines to tell a table of samples in rows from one of sensors in rows.
HEAD_LINES = 2 * MAX_SENSORS + 200
_HEAD_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 28
# A spreadsheet's #N/A, #DIV/0! and ##### are bad values, not comments.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?]|##+"?[,;\t])|%|//|!)')
_SUMMARY = re.compile(r"(?i)(grand |sub)?(total|sum|mean|average)s?\b")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows of numbers in a text file, and the names above them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.empty_rows: set[int] = set()  # The early lines that have only separators.
        head, size = [], 0
        for number, line in itertools.islice(self._lines(), HEAD_LINES):
            head.append((number, line))
            size += len(line)
            if size > _HEAD_CHARACTERS and len(head) > 8:
                break
        body = [(number, line) for number, line in head if not _COMMENT.match(line)]
        self.separator = spelling.separator_of([line for _, line in body])
        rows = [Row(number, spelling.split(line, self.separator)) for number, line in body]
        first = self._first_row(rows)
        self.first_line, self.width = first.line, _filled_width(first.cells)
        if _filled_width(first.cells) == 1 and not is_number(first.cells[0]):  # An empty sensor.
            self.width = max(_filled_width(row.cells) for row in rows if row.line >= first.line)
        self.first_label = first.cells[0]
        self.preamble = [line for number, line in head if number < first.line]
        self.names = self._header(first)

    def _lines(self) -> Iterator[tuple[int, str]]:
        with self.path.open("rb") as file:
            encoding = spelling.encoding_of(file.read(1024))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                    if not line.isascii() or "\x1a" in line:
                        line = unicodedata.normalize("NFKC", line).translate(spelling.PLAIN)
                    if line.strip(' \t\n,;|"'):
                        yield number, line.rstrip("\n")
                    elif number < HEAD_LINES and line.strip(" \n"):
                        self.empty_rows.add(number)

    def _first_row(self, rows: list[Row]) -> Row:
        counts = [sum(map(is_number, row.cells[:500])) for row in rows]
        weights: Counter[int] = Counter()
        for count in counts:
            weights[count] += count
        usual = max(weights, key=weights.__getitem__, default=0)
        if not usual:
            raise InputError(
                f"{self.path} has no rows of numbers. Save one row for each sample, with values "
                "such as 0.1+2.1i or with I and Q columns."
            )
        width = _filled_width(rows[len(counts) - 1 - counts[::-1].index(usual)].cells)
        table = [
            row
            for row, count in zip(rows, counts, strict=True)
            if count > usual / 2 and (usual > 2 or _filled_width(row.cells) == width)
        ]
        # A row with gaps just above the table is damaged data, and must not pass for a title.
        place = rows.index(table[0])
        while place and (
            _is_partial_row(rows[place - 1].cells, width)
            or _is_empty_sensor(rows[place - 1].cells, table[0].cells[0], width)
        ):
            place -= 1
        if len(table) > 1 and _numbers_the_columns(rows[place].cells, table[1].cells):
            return table[1]
        return rows[place]

    def _header(self, first: Row) -> list[str]:
        """A name for each column; all empty if there is no header."""
        fitting = []
        for line in self.preamble[:-4:-1]:
            comment = _COMMENT.match(line)
            is_numero_sign = comment and line[comment.end() :].startswith(tuple(",;|\t"))
            text = line[comment.end() :] if comment and not is_numero_sign else line
            cells = self._header_cells(text)
            width = _filled_width(cells)
            if width == self.width - 1 and (len(cells) == width or names.iq_pairs(cells)):
                # R leaves out the name of the row labels; a last column may be empty at first.
                cells = ["", *cells] if len(cells) < len(first.cells) else cells
            elif width != self.width and not self.width < width <= len(first.cells):
                if len(names.iq_pairs(cells)) * 2 >= max(width - 1, 2):
                    raise InputError(
                        f"{self.path}, line {first.line}: there are {self.width} values under "
                        f"{width} names. If commas are decimal marks too, separate by semicolons."
                    )
                continue
            if self.width == 1 or sum(map(bool, cells)) > 1:
                fitting.append(cells)
        header = next((cells for cells in fitting if names.iq_pairs(cells)), None)
        header = header or (fitting[-1] if fitting else [])
        self.width = max(self.width, _filled_width(header))
        return (header + [""] * self.width)[: self.width]

    def _header_cells(self, text: str) -> list[str]:
        cells = spelling.split(text, self.separator)
        if len(cells) == 1 or self.separator == " ":  # A typed header has its own separator.
            for pattern in (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+"):
                if len(other := re.split(pattern, text.strip())) == self.width:
                    return other
        return cells

    def lines(self) -> Iterator[tuple[int, str]]:
        """The numbered lines that hold rows, unsplit, so that skipping them is quick."""
        repeats = set(self.preamble)
        footer = None
        for number, line in self._lines():
            if number < self.first_line or _COMMENT.match(line) or line in repeats:
                continue
            if self._is_footer(line):
                footer = footer or (number, line)
            elif footer:
                raise InputError(
                    f"{self.path}, line {footer[0]}: {reprlib.repr(footer[1])} interrupts the "
                    "numbers. Remove it, or start it with #."
                )
            else:
                yield number, line

    def _is_footer(self, line: str) -> bool:
        start = line.lstrip(' \t",;|')
        if start[0] in "0123456789+(." or re.match(r"-[0-9.]", start):
            return False
        if _SUMMARY.match(start):
            return True
        cells = spelling.split(line, self.separator)
        if _is_empty_sensor(cells, self.first_label, self.width):
            return False
        count = sum(map(is_number, cells))
        return count == 0 or (count < self.width / 2 and _filled_width(cells) != self.width)

    def row(self, number: int, line: str) -> Row:
        cells = spelling.split(line, self.separator)
        if len(cells) < self.width or any(map(is_number, cells[self.width :])):
            raise InputError(
                f"{self.path}, line {number}: there are {_filled_width(cells)} values, but line "
                f"{self.first_line} has {self.width}. Mend or remove the row that is incomplete."
            )
        return Row(number, cells[: self.width])


def _filled_width(cells: list[str]) -> int:
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1]), 0)


def _is_partial_row(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    has_fraction = any(is_number(cell) and not cell.isdigit() for cell in filled)
    is_setting = len(filled) <= 3 and not all(map(is_number, filled[:1]))
    return has_fraction and not is_setting and len(cells) >= width


def _is_empty_sensor(cells: list[str], other_label: str, width: int) -> bool:
    """Whether a row is like "ant2,,,", where the other rows have labels like "ant1"."""
    is_label = not is_number(cells[0]) and names.are_siblings(cells[0], other_label)
    return is_label and len(cells) >= width > 1 and not any(cells[1:])


def _numbers_the_columns(cells: list[str], below: list[str]) -> bool:
    """Whether a row is the header 0, 1, 2, ... that pandas and spreadsheets write."""
    has_corner = not is_number(cells[0])
    labels = cells[has_corner : _filled_width(cells)]
    counts = any(labels == [str(n + first) for n in range(len(labels))] for first in (0, 1))
    all_whole = all(cell.lstrip("+-").isdigit() for cell in below[1:] if cell)
    return counts and len(labels) > 1 and (has_corner or len(labels) > 3 or not all_whole)
