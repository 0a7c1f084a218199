"""Earlier names, until the model and the tracker use `search`."""

from beamdsl._methods.blind.candidate import Candidate as Extracted
from beamdsl._methods.blind.search import _by_deflation as each_source
from beamdsl._methods.blind.search import sources_among as constant_sources

__all__ = ["Extracted", "constant_sources", "each_source"]
