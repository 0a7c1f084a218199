"""Transmitters: where each one is, and the unit-power waveform that it sends.

Every waveform draws its random numbers in time order, so a short record starts a longer one.
"""

from beamdsl._scenes.sources.analog import FM, Gaussian, Tone, white_gaussian
from beamdsl._scenes.sources.base import Echo, Source
from beamdsl._scenes.sources.digital import GMSK, PSK, QAM, QPSK
from beamdsl._scenes.sources.waveform import Waveform

__all__ = [
    "FM",
    "GMSK",
    "PSK",
    "QAM",
    "QPSK",
    "Echo",
    "Gaussian",
    "Source",
    "Tone",
    "Waveform",
    "white_gaussian",
]
