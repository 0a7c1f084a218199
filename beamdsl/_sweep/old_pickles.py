"""Lead pickles made by release 0.1.0 from the modules that they name to today's classes."""

import pkgutil
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "results": {
        "Results": "_results.dataset:Results",
        "ResultArray": "_results.dataset:ResultArray",
    },
    "summary": {"Summary": "_results.summary:Summary"},
    "recipe": {"Recipe": "_sweep.binding:Binding"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if (home := _MOVED[self.__name__.rpartition(".")[2]].get(name)) is None:
            raise AttributeError(name)
        return pkgutil.resolve_name(f"beamdsl.{home}")


for _name in _MOVED:
    sys.modules[f"{__package__}.{_name}"] = _OldModule(f"{__package__}.{_name}")
