"""Notice when a call imported or compiled code, so that its time is not taken for the method's."""

import functools
import sys
from typing import Any

_compilations = 0


@functools.cache
def _listen_to_numba() -> None:
    from numba.core import event

    class Counter(event.Listener):
        def on_start(self, _event: Any) -> None:
            global _compilations
            _compilations += 1

        def on_end(self, _event: Any) -> None:
            pass

    # Numba takes this lock both to compile a kernel and to load one from its cache.
    event.register("numba:compiler_lock", Counter())


def code_loaded() -> tuple[int, int]:
    """A value that changes whenever a module is imported or a Numba kernel is made ready."""
    if "numba" in sys.modules:
        _listen_to_numba()
    return len(sys.modules), _compilations
