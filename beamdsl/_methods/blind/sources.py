"""Earlier names, until the model and the tracker use `search`."""

from beamdsl._methods.blind.candidate import Candidate as Extracted
from beamdsl._methods.blind.search import _in_order
from beamdsl._methods.blind.search import sources_among as constant_sources


def each_source(samples, white, settings, start=None):
    return _in_order(samples, white, (abs(white.samples) ** 2).sum(axis=0), settings, start)


__all__ = ["Extracted", "constant_sources", "each_source"]
