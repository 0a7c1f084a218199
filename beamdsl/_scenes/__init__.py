"""Simulated samples, and the SINR that weights reach on them."""

from beamdsl._scenes.scene import Scene
from beamdsl._scenes.sources import FM, GMSK, PSK, QAM, QPSK, Echo, Gaussian, Tone, Waveform

__all__ = ["FM", "GMSK", "PSK", "QAM", "QPSK", "Echo", "Gaussian", "Scene", "Tone", "Waveform"]
