"""How much memory the computer has, to refuse absurd sizes before allocating them."""

import math
import os


def memory_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):  # Windows does not say.
        return math.inf
