"""Read what a function does from its bytecode, leaving out how its source was laid out.

The source will not do: it may be missing, or may have been edited since the function was made.
"""

import bisect
import dis
import functools
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any

_PADDING = {"NOP", "EXTENDED_ARG", "RESUME", "CACHE", "NOT_TAKEN", "PUSH_NULL"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_CLASS_LINE_NUMBER = ("STORE_NAME", "__firstlineno__")

Step = tuple[str, Any]


def steps(code: CodeType) -> list[Step]:
    """Each operation with its argument. Jumps count in operations, not in bytes."""
    listed: list[tuple[int, str, Any, bool]] = []
    for each in dis.get_instructions(code):
        # The compiler picks among these forms by what surrounds the function.
        name = each.opname.replace("_BORROW", "").replace("LOAD_METHOD", "LOAD_ATTR")
        if (name, each.argval) == _CLASS_LINE_NUMBER:
            listed.pop()
        elif len(fused := re.findall("(?:LOAD|STORE)_FAST", name)) == 2:  # Only within one line.
            listed += [(each.offset, *pair, False) for pair in zip(fused, each.argval, strict=True)]
        elif each.opcode in dis.hasconst:  # Python 3.11 does not look up keywords' names.
            listed.append((each.offset, name, code.co_consts[each.arg or 0], False))
        elif name not in _PADDING:
            listed.append((each.offset, name, each.argval, each.opcode in _JUMPS))
    offsets = [offset for offset, *_ in listed]
    place = functools.partial(bisect.bisect_left, offsets)
    operations = [(name, place(to) if jumps else to) for _, name, to, jumps in listed]
    handlers = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    guarded = {
        at: place(handler.target)
        for handler in handlers
        for at in range(place(handler.start), place(handler.end))
    }
    return [*operations, ("EXCEPT", guarded)]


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
        arguments_of("LOAD_ATTR", "IMPORT_FROM"),
        arguments_of("IMPORT_NAME"),
    )
