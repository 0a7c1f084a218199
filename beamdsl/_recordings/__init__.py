"""Samples read from files, and the faults that real captures have."""

from beamdsl._recordings.faults import diagnose
from beamdsl._recordings.load import load_recording
from beamdsl._recordings.repairs import align_channels, remove_dc

__all__ = ["align_channels", "diagnose", "load_recording", "remove_dc"]
