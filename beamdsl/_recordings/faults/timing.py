"""What is wrong with a record in time: its dropouts, lags and slips, which hide one another."""

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._recordings.faults.channels import FEWEST_SAMPLES
from beamdsl._recordings.faults.dropouts import dropout_mask
from beamdsl._recordings.faults.lags import channel_lags
from beamdsl._recordings.faults.slips import find_slips


class Timing:
    """The lags and slips are those of `recorded`, which is the `columns` that have no dropout."""

    def __init__(self, samples: Complex) -> None:
        self.dropouts = dropout_mask(samples)
        self.columns = np.flatnonzero(~self.dropouts.any(axis=0))
        if len(self.columns) < FEWEST_SAMPLES:
            self.columns = np.arange(samples.shape[1])
        is_whole = len(self.columns) == samples.shape[1]
        self.recorded = samples if is_whole else np.take(samples, self.columns, axis=1)
        self.lags = channel_lags(self.recorded)
        self.slips = find_slips(self.recorded, self.lags)

    @property
    def steady_lags(self) -> NDArray[np.int64]:
        """The lags, but for those of the channels that slip."""
        lags = self.lags.copy()
        lags[[row for slip in self.slips for row in slip.rows]] = 0
        return lags

    def dropouts_after_aligning(self) -> NDArray[np.bool_]:
        """A channel that was delayed by padding has a dropout, which aligning it trims away."""
        dropouts = self.dropouts.copy()
        for row, lag in zip(dropouts, self.lags, strict=True):
            row[: lag - self.lags.min()] = row[len(row) - (self.lags.max() - lag) :] = False
        return dropouts
