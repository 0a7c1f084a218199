"""Follow one source through a stream of samples, or through a long record."""

from beamdsl._methods.tracking.record import track
from beamdsl._methods.tracking.tracker import Tracker

__all__ = ["Tracker", "track"]
