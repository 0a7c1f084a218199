"""Monte-Carlo sweeps: declare a grid, run it anywhere, keep the results safe, summarise them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beamdsl._sweep.netcdf import load_results, save_results
    from beamdsl._sweep.summary import summarize
    from beamdsl._sweep.sweep import Sweep

__all__ = ["Sweep", "load_results", "save_results", "summarize"]

_HOMES = {
    "Sweep": "sweep",
    "summarize": "summary",
    "load_results": "netcdf",
    "save_results": "netcdf",
}


def __getattr__(name: str) -> Any:
    """Import on first use, because a worker process starts sooner without xarray."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
