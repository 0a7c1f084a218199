"""Samples read from files, and the faults that real captures have."""

from beamdsl._recordings.faults import align_channels, diagnose, remove_dc
from beamdsl._recordings.load import load_recording

__all__ = ["align_channels", "diagnose", "load_recording", "remove_dc"]
