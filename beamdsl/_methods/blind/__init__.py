"""Beamforming with nothing to tune: one source, or all of them."""

from beamdsl._methods.blind.model import BlindModel, blind

__all__ = ["BlindModel", "blind"]
