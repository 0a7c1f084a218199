"""The search for sources with taps behind each sensor, and the advice to use them."""

from beamdsl._methods.blind.taps.advice import advice
from beamdsl._methods.blind.taps.equalising import rebuilt_in_place
from beamdsl._methods.blind.taps.search import strongest_paths, tapped_candidates

__all__ = ["advice", "rebuilt_in_place", "strongest_paths", "tapped_candidates"]
