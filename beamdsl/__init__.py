"""Blind constant-modulus beamforming."""

import importlib
from typing import TYPE_CHECKING, Any

from beamdsl._arrays import UCA, ULA, URA, Array, MeasuredArray
from beamdsl._errors import BeamError, BeamWarning, InfeasibleError, InputError, SolverError
from beamdsl._scenes import FM, PSK, QAM, QPSK, Echo, Gaussian, Scene, Tone, Waveform

if TYPE_CHECKING:
    from beamdsl import plot
    from beamdsl._recordings import align_channels, diagnose, load_recording, remove_dc
    from beamdsl._sweep import Sweep, load_results, save_results, summarize

__version__ = "0.1.0"

# These bring in heavy libraries, so they load on first use.
_LAZY = {
    "Sweep": "_sweep",
    "load_results": "_sweep",
    "save_results": "_sweep",
    "summarize": "_sweep",
    "align_channels": "_recordings",
    "diagnose": "_recordings",
    "load_recording": "_recordings",
    "remove_dc": "_recordings",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("beamdsl.plot")
    if name in _LAZY:
        return getattr(importlib.import_module(f"beamdsl.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'beamdsl' has no attribute {name!r}")
