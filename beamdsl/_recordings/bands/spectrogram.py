"""A picture's worth of a capture's power, by time and frequency."""

import math

import numpy as np

from beamdsl._checks import Real
from beamdsl._recordings.bands.frames import Frames, power_of
from beamdsl._recordings.capture import Capture

_MOST_CELLS = 512  # Each way. A picture has no more pixels, and pooling bares weak signals.
_FEWEST_POOLED = 2
# By log det R, bins above the first share are past the receiver's roll-off, and bins below the
# second hold no signal, unless signals fill half of the band.
_BACKGROUND_SHARES = 0.25, 0.5


def whitened_spectrogram(capture: Capture) -> tuple[Real, float, Real, Real]:
    """The power over the background's (frequencies, times), its scatter, and both axes' edges.

    Whitening across the sensors takes out a wideband jammer. Frequencies are in cycles a sample,
    and times in samples.
    """
    frames = Frames(capture)
    covariances = frames.mean_covariances
    order = np.argsort(np.linalg.slogdet(covariances)[1])
    background = covariances[order[slice(*(int(s * order.size) for s in _BACKGROUND_SHARES))]]
    whitening = np.linalg.inv(np.linalg.cholesky(background.mean(axis=0)))
    bins = max(frames.size // _MOST_CELLS, 1)
    step = max(math.ceil(frames.count / _MOST_CELLS), _FEWEST_POOLED)
    columns = np.arange(frames.count) // step
    sums, at = np.zeros((columns[-1] + 1, frames.size // bins)), 0
    for run in frames.spectra():
        power = np.fft.fftshift(power_of(whitening @ run).mean(axis=1), axes=0)
        np.add.at(
            sums,
            columns[at : at + run.shape[2]],
            power.reshape(-1, bins, run.shape[2]).mean(axis=1).T,
        )
        at += run.shape[2]
    frequencies = (np.arange(0, frames.size + 1, bins) - 0.5) / frames.size - 0.5
    times = (np.append(np.arange(0, frames.count, step), frames.count) + 0.5) * frames.hop
    scatter = 1 / math.sqrt(frames.sensors * bins * step)
    return sums.T / np.bincount(columns), scatter, frequencies, times
