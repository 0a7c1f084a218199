"""Sensor arrays and their steering vectors."""

from beamdsl._arrays.base import SensorArray, check_array, wrap_degrees
from beamdsl._arrays.geometric import UCA, ULA, URA, Array
from beamdsl._arrays.measured import MeasuredArray

__all__ = [
    "UCA",
    "ULA",
    "URA",
    "Array",
    "MeasuredArray",
    "SensorArray",
    "check_array",
    "wrap_degrees",
]
