"""Find the faults that real captures have, and mend those that can be mended."""

from beamdsl._recordings.faults.diagnosis import Fault, diagnose
from beamdsl._recordings.faults.repairs import align_channels, remove_dc

__all__ = ["Fault", "align_channels", "diagnose", "remove_dc"]
