"""Monte-Carlo sweeps: declare a grid, run it anywhere, keep the results safe, summarise them."""

from beamdsl._sweep.netcdf import load_results, save_results
from beamdsl._sweep.summary import summarize
from beamdsl._sweep.sweep import Sweep

__all__ = ["Sweep", "load_results", "save_results", "summarize"]
