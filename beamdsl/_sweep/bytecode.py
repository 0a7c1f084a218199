"""Read what a function does from its bytecode, leaving out how its source was laid out.

The source will not do: it may be missing, or may have been edited since the function was made.
"""

import bisect
import dis
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any

_PADDING = {"NOP", "EXTENDED_ARG", "RESUME", "CACHE", "NOT_TAKEN"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_CLASS_LINE_NUMBER = ("STORE_NAME", "__firstlineno__")

Step = tuple[str, Any]


def steps(code: CodeType) -> list[Step]:
    """Each operation with its argument. Jumps count in operations, not in bytes."""
    listed: list[tuple[int, str, Any, bool]] = []
    for each in dis.get_instructions(code):
        name = each.opname.replace("_BORROW", "")
        if (name, each.argval) == _CLASS_LINE_NUMBER:
            listed.pop()
        elif len(fused := re.findall("(?:LOAD|STORE)_FAST", name)) == 2:  # Only within one line.
            listed += [(each.offset, *pair, False) for pair in zip(fused, each.argval, strict=True)]
        elif name not in _PADDING:
            listed.append((each.offset, name, each.argval, each.opcode in _JUMPS))
    offsets = [offset for offset, *_ in listed]
    return [
        (name, bisect.bisect_left(offsets, argument) if jumps else argument)
        for _, name, argument, jumps in listed
    ]


def _all_steps(code: CodeType) -> Iterator[Step]:
    for name, argument in steps(code):
        if isinstance(argument, CodeType):
            yield from _all_steps(argument)
        else:
            yield name, argument


def names_used(code: CodeType) -> tuple[list[str], list[str], list[str]]:
    """The globals, the attributes and the imports that `code` and the code inside it name."""
    found = list(_all_steps(code))

    def arguments_of(*operations: str) -> list[str]:
        return sorted({argument for name, argument in found if name in operations})

    return (
        arguments_of("LOAD_GLOBAL", "LOAD_NAME"),
        arguments_of("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"),
        arguments_of("IMPORT_NAME"),
    )
