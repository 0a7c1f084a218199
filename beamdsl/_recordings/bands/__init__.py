"""Find the signals in a wide capture, and cut one out."""

from beamdsl._recordings.bands.filter import BandFilter
from beamdsl._recordings.bands.selection import select_band
from beamdsl._recordings.bands.table import survey

__all__ = ["BandFilter", "select_band", "survey"]
