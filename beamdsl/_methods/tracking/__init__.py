"""Follow one source through a long record."""

from beamdsl._methods.tracking.record import track

__all__ = ["track"]
