"""Blind constant-modulus beamforming."""

import importlib
from typing import TYPE_CHECKING, Any

from beamdsl._arrays import UCA, ULA, URA, Array, MeasuredArray
from beamdsl._errors import BeamError, BeamWarning, InfeasibleError, InputError, SolverError
from beamdsl._methods.baselines import ACMA, LCMV, LSCMA, MVDR, RLSCMA, UKFCMA
from beamdsl._methods.blind import blind
from beamdsl._methods.separation import SeparatedSource, separate
from beamdsl._methods.tracking import track
from beamdsl._model.beam import Beam
from beamdsl._model.model import Model, minimize, trace_norm
from beamdsl._model.solution import Solution
from beamdsl._scenes import FM, PSK, QAM, QPSK, Echo, Gaussian, Scene, Tone, Waveform
from beamdsl._specs.base import Constraint, Objective
from beamdsl._specs.equalities import Linear, LookDirection, Nulls, Orthogonal, SignalSubspace
from beamdsl._specs.magnitudes import Magnitude, MaxMagnitude
from beamdsl._specs.masks import SectorNull, Sidelobes, WhiteNoiseGain
from beamdsl._specs.objectives import ConstantModulus, OutputPower, ResponsePower, TraceNorm
from beamdsl._specs.raw import PicosConstraint, PicosTerm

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
