"""When each candidate is on, how strong it is then, and what its envelope is like."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special

from beamdsl._checks import Complex, Real
from beamdsl._model.beam import dispersion_of
from beamdsl._recordings.bands.candidates import LEAST_RISE, Band, Candidate, through
from beamdsl._recordings.bands.frames import CELLS_PER_SAMPLE, Frames, power_of

Gate = NDArray[np.bool_]

_DEVIATIONS = 7  # Between on and off, so that a threshold halfway errs in under 1 frame in 1,000.
_DEEPEST_FADE = 30  # A frame with less than this share of the usual power is off.
_QUIET_SHARE = 0.1  # The frames that show the noise, of a signal that is on up to 90% of the time.
_ALWAYS = 0.97  # Gaps that add up to less are the threshold's own errors.
_OWN = 0.25  # Of the power in its band.
_EXCERPT_FRAMES = 32
_DELAYS = 0.382, 0.707  # Of an excerpt. Irrational, so that neither is a whole number of periods.


@dataclass(eq=False)
class Signal:
    """A candidate over time. `on` marks the frames of its first beam, and `heard` those of any.

    `noise` is that beam's power in a bin without the signal, and `snr` holds while it is on.
    """

    frames: Frames
    candidate: Candidate
    on: Gate
    heard: Gate
    keyed: Gate  # `on`, before any short gaps in it are bridged.
    noise: float
    snr: float
    is_skirt: bool  # Its band holds little but stronger peaks, which stood on it.

    @property
    def band(self) -> Band:
        return self.candidate.band

    @property
    def energy(self) -> float:
        return self.snr * self.band.width * float(self.on.mean())

    def beside(self, other: "Signal") -> Band:
        """The other's band, as seen from this one's."""
        return other.band.near(self.band, self.frames.size)

    @cached_property
    def excerpt(self) -> slice:
        """The samples of its longest burst, or the middle of it, clear of the burst's ends."""
        first, stop = max(runs(self.on & self.heard), key=lambda run: run[1] - run[0])
        spare = max(stop - first - _EXCERPT_FRAMES, 0)
        first, stop = first + spare // 2, stop - (spare + 1) // 2
        start, end = first * self.frames.hop, (stop + 1) * self.frames.hop
        if spare > 4:
            return slice(start, end)
        envelope = np.abs(band_of(self.spectrum_of(slice(start, end)), self.band, self.frames.size))
        # The stretch whose envelope most exceeds a level between the signal's and the noise's.
        level = math.sqrt(self.noise * self.band.width / self.frames.size)
        gains = np.append(0, np.cumsum(envelope - max(level, np.quantile(envelope, 0.9) / 3)))
        last = int((gains - np.minimum.accumulate(gains)).argmax())
        ends = np.array([gains[: last + 1].argmin(), last]) / envelope.size
        lo, hi = (start + ends * (end - start)).astype(int)
        return slice(lo, hi) if hi - lo > 1 else slice(start, end)

    def spectrum_of(self, excerpt: slice) -> Complex:
        samples = self.frames.samples(excerpt.start, excerpt.stop)
        return fft.fft(self.candidate.weights.conj() @ samples)

    @cached_property
    def spectrum(self) -> Complex:
        return self.spectrum_of(self.excerpt)

    @cached_property
    def dispersion(self) -> float:
        return self.dispersion_in(self.band)

    def dispersion_in(self, band: Band) -> float:
        return dispersion_of(band_of(self.spectrum, band, self.frames.size))

    def dispersion_if_apart(self, band: Band, parts: list[Band]) -> float:
        """That of the band, were these parts of it independent of the rest: they are delayed."""
        spectrum, size = self.spectrum, self.frames.size
        moved = np.concatenate([_indices(spectrum, part, size) for part in parts]) % spectrum.size
        found = []
        for delay in _DELAYS:
            apart = spectrum.copy()
            apart[moved] *= np.exp(2j * np.pi * delay * moved)
            found.append(dispersion_of(band_of(apart, band, size)))
        return float(np.mean(found))

    @cached_property
    def mean_excess(self) -> Real:
        """The SNR that its beam gives in each bin, over the whole record."""
        return through(self.candidate.weights, self.frames.mean_covariances) / self.noise - 1

    def mean_power_in(self, band: Band) -> float:
        return float(self.mean_excess[self.frames.bins(*band.span)].sum())

    def power_in(self, band: Band) -> float:
        """What its beam hears there during the excerpt, above the noise."""
        power = power_of(band_of(self.spectrum, band, self.frames.size)).mean()
        noise = self.noise * (band.span[1] - band.span[0]) / self.frames.size
        return float(max(power - noise, power / _DEEPEST_FADE))


def band_of(spectrum: Complex, band: Band, bins: int) -> Complex:
    """The samples of one band, about two for each that is independent."""
    kept = np.take(spectrum, _indices(spectrum, band, bins), mode="wrap")
    return fft.ifft(kept, 2 * kept.size, norm="forward") / spectrum.size


def _indices(spectrum: Complex, band: Band, bins: int) -> NDArray[np.intp]:
    lo, hi = ((edge - 0.5) * spectrum.size / bins for edge in band.span)
    return np.arange(math.floor(lo), math.ceil(hi))[: spectrum.size]


def runs(on: Gate) -> NDArray[np.intp]:
    """Shape (K, 2): where each run of True starts and stops."""
    return np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)


def followed(frames: Frames, candidates: list[Candidate]) -> list[Signal]:
    """One pass gives every beam's power in its band, frame by frame."""
    bins = [frames.bins(*candidate.band.span)[: frames.size] for candidate in candidates]
    powers = [np.empty((each.beams.shape[1], frames.count), np.float32) for each in candidates]
    at = 0
    for run in frames.spectra() if candidates else ():
        for candidate, band, power in zip(candidates, bins, powers, strict=True):
            power[:, at : at + run.shape[2]] = power_of(candidate.beams.conj().T @ run[band]).mean(
                0
            )
        at += run.shape[2]
    signals = []
    for candidate, band, power in zip(candidates, bins, powers, strict=True):
        own = (candidate.excess or 0) / band.size
        (on, noise), *others = (_gate(each.astype(float), band.size) for each in power)
        if own and noise - 1 > max(_OWN * own, 1):  # The peak is there between the bursts, too.
            on, noise = np.ones_like(on), 1.0
        if candidate.is_brief and on.all():
            continue
        noise = min(noise, 1.0)  # The quiet frames of a busy signal hold some of it.
        snr = float(power[0, on].mean() / noise - 1)
        heard = np.any([on, *(other for other, _ in others if not other.all())], axis=0)
        heard &= power[0] > 0
        is_skirt = not candidate.is_brief and own < _OWN * (power[0].mean() - 1)
        if snr > LEAST_RISE - 1:
            signals.append(Signal(frames, candidate, on, heard, on, noise, snr, is_skirt))
    return signals


def _gate(power: Real, bins: int) -> tuple[Gate, float]:
    """The frames that are on, and the noise's power. Smooth just enough to tell on from off."""
    samples = max(bins / CELLS_PER_SAMPLE, 1)
    expected = special.gammaincinv(samples, _QUIET_SHARE) / samples
    live = power[power > 0]
    noise = np.quantile(live, _QUIET_SHARE) / expected if live.size else 1.0
    for length in 2 ** np.arange(int(math.log2(power.size))):
        smooth = ndimage.uniform_filter1d(power / noise, length + (length > 1))
        on = smooth >= smooth.max()
        while (level := smooth[on].mean()) > LEAST_RISE:
            # The likelihood ratio of two gamma distributions is 1 here.
            more = smooth > max(level * math.log(level) / (level - 1), level / _DEEPEST_FADE)
            if more.sum() <= on.sum():
                break
            on = more
        if level > LEAST_RISE and math.log(level) * math.sqrt(length * samples) > _DEVIATIONS:
            if on.mean() < _ALWAYS:
                return on, noise
            break
    return np.ones(power.size, bool), 1.0
