"""Users' names and labels, made safe to store and to show."""

import re
import unicodedata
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
