"""Find the signals in a wide capture, and cut one out."""

from beamdsl._recordings.bands.filter import BandFilter
from beamdsl._recordings.bands.selection import select_band

__all__ = ["BandFilter", "select_band"]
