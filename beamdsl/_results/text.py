"""Users' names and labels, made safe to store and to show."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


def storable(text: str) -> str:
    return _UNSTORABLE.sub("\ufffd", text)


def label_text(value: Any) -> str:
    """A coordinate on one line, with nothing that a terminal would obey."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return "".join(
        repr(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Zl", "Zp") else letter
        for letter in str(value)
    )


def suggestion(name: str, choices: Iterable[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
