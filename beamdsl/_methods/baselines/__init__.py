"""Established beamformers, to compare models with."""

from beamdsl._methods.baselines.acma import ACMA
from beamdsl._methods.baselines.adaptive import RLSCMA, UKFCMA
from beamdsl._methods.baselines.least_squares import LSCMA
from beamdsl._methods.baselines.minimum_variance import LCMV, MVDR

__all__ = ["ACMA", "LCMV", "LSCMA", "MVDR", "RLSCMA", "UKFCMA"]
