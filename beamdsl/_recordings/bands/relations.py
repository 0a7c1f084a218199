"""Tell signals from what only looks like one: background, impulses, splatter and I/Q images."""

import numpy as np
from scipy import fft, ndimage

from beamdsl._recordings.bands.activity import Signal, band_of, runs
from beamdsl._recordings.bands.candidates import LEAST_RISE, MOSTLY, WIDEST, Band, through
from beamdsl._recordings.bands.frames import power_of

STEADY = 0.15  # The dispersion of a constant modulus at an SNR of 4 dB.
WEAK = 0.1  # A sinc's first sidelobe has 2.6% of its main lobe's power.
_NOISE_LIKE = 0.23, 0.35  # The dispersions of a constant modulus, and of keying, at 0 dB.
_SPURIOUS = 0.01  # Spurs and splatter are at least 20 dB down.
_LINE = 5  # Bins, which hold a tone under the Hann window.
_FEWEST_SAMPLES = 24  # With fewer, a burst cannot be told from the ringing of an impulse.
_IMPULSE_QUANTILE = 0.75  # A signal fills more than a quarter of its burst, and an impulse less.
_RIPPLE_WIDTH = 0.025  # Of the sample rate: the lobes made by an echo up to 20 samples late.
_RIPPLE_SNR = 3.0  # On one antenna, nothing but its height tells ripple from a noise-like signal.
_SIDELOBE = 0.3  # Times width/distance², as a density. A square pulse has 0.03; keying has more.
_LOPSIDED = 4  # Aliasing and the receiver's filter make a pair of sidelobes differ by up to this.
_FEWEST_TURNS = 3  # In a burst. Chance joins independent keying so well only if it mostly overlaps.
_HANDOVER = 3  # Frames. Each instant lies in two of them.
_WIDE = 0.1  # Of the sample rate. Over that much, a receiver's own gain can vary by 3 dB.


def is_aligned(one: Signal, other: Signal) -> bool:
    return one.candidate.is_aligned(other.candidate)


def is_noise_like(dispersion: float) -> bool:
    return _NOISE_LIKE[0] < dispersion < _NOISE_LIKE[1]


def is_whole(signal: Signal) -> bool:
    """Whether it has a constant modulus, and is more than one line of a wider spectrum."""
    if signal.dispersion > STEADY or signal.band.width > _LINE:
        return signal.dispersion <= STEADY
    fine = power_of(fft.fft(band_of(signal.spectrum, signal.band, signal.frames.size)))
    return bool(signal.on.all() and np.sort(fine)[-_LINE:].sum() < MOSTLY * fine.sum())


def keep_time(one: Signal, other: Signal) -> bool:
    """Whether both come in bursts, which start and stop together."""
    if one.on.all() or other.on.all():
        return False
    for on, during in ((one.on, other.on), (other.on, one.on)):
        near = ndimage.binary_dilation(on)
        if 1 - near[during].mean() > (1 - MOSTLY) * (1 - near.mean()):
            return False
    return True


def take_turns(one: Signal, other: Signal) -> bool:
    """Whether each starts as the other stops, at a like level, as the tones of slow FSK do."""
    ours, theirs = one.keyed, other.keyed
    turns = len(runs(ours)) + len(runs(theirs))
    shared = min(MOSTLY * min(ours.sum(), theirs.sum()), _HANDOVER * turns)
    return bool(
        turns >= _FEWEST_TURNS * len(runs(ours | theirs))
        and (ours & theirs).sum() < shared
        and WEAK < one.snr / other.snr < 1 / WEAK
    )


def _may_be_splatter(strong: Signal, weak: Signal) -> bool:
    """A steady envelope marks a signal of its own, unless it is a faint line."""
    return weak.dispersion > STEADY or (_is_faint(strong, weak) and not is_whole(weak))


def _is_faint(strong: Signal, weak: Signal) -> bool:
    return weak.energy < _SPURIOUS * strong.energy


def has_sidelobe(signal: Signal, own: Band, other: Signal) -> bool:
    """Sidelobes last as long as the signal, come in pairs, and fall as fast as a square pulse's."""
    if not _may_be_splatter(signal, other):
        return False
    frames, lobe = signal.frames, signal.beside(other)
    mirrored = Band(*(2 * signal.band.centre - edge for edge in lobe[::-1]))
    floor = float(through(signal.candidate.weights, other.candidate.background)) / signal.noise
    excess = (signal.mean_excess + 1) / min(floor, 1) - 1  # The lobes may be the background.
    main, ours, theirs = (excess[frames.bins(*band.span)].sum() for band in (own, lobe, mirrored))
    distance = max(abs(lobe.centre - own.centre), own.width)
    if ours > _SIDELOBE * main * own.width * lobe.width / distance**2:
        return False
    is_paired = ours / _LOPSIDED < theirs < ours * _LOPSIDED
    if other.on[signal.on].mean() < 1 - MOSTLY:  # Keying may be briefer than its carrier.
        return bool(is_paired and min(ours, theirs) > (LEAST_RISE - 1) * lobe.width)
    # The mirror may be lost in the noise, or under another signal. Stronger lobes then lead up.
    between = excess[frames.bins(*Band(*own.within(lobe)[::-1]).span)]
    is_led_to = between.size == 0 or np.median(between) > ours / lobe.width / _LOPSIDED
    has_mirror = theirs > ours / _LOPSIDED or frames.sensors > 2  # An array knows the direction.
    is_likely = other.snr < 1 or (is_led_to and has_mirror)
    return bool(is_paired or (other.dispersion > STEADY and is_likely))


def is_background(signal: Signal, dispersion: float) -> bool:
    """Whether it is an impulse, or a shape that the receiver or an echo gives to noise."""
    band, size = signal.band, signal.frames.size
    if band.width < WIDEST * size and (size / 2 + 1 - band.lo) % size < band.width + 2:
        return dispersion > STEADY  # At the capture's edge, a jammer meets its own alias.
    if is_noise_like(dispersion) and band.width > _WIDE * size and signal.snr < 1:
        return True
    if not signal.on.all():
        power = power_of(band_of(signal.spectrum, band, size))
        is_sparse = np.quantile(power, _IMPULSE_QUANTILE) < (1 - _IMPULSE_QUANTILE) * power.mean()
        is_impulse = (
            is_sparse and np.diff(runs(power >= WEAK * power.max())).max() < _FEWEST_SAMPLES
        )
        return is_impulse or (signal.candidate.is_brief and power.size < 2 * _FEWEST_SAMPLES)
    is_low = signal.frames.sensors > 1 or signal.snr < _RIPPLE_SNR
    is_ripple = signal.candidate.may_be_ripple and band.width > _RIPPLE_WIDTH * size
    return is_ripple and is_low and is_noise_like(dispersion)


def without_spurs(signals: list[Signal]) -> list[Signal]:
    """Leave out those that a stronger one causes."""
    kept: list[Signal] = []
    for signal in sorted(signals, key=lambda each: -each.energy):
        if not any(_causes(stronger, signal) for stronger in kept):
            kept.append(signal)
    return kept


def _causes(strong: Signal, weak: Signal) -> bool:
    ours, theirs = strong.band, strong.beside(weak)
    if ours.matches(theirs):
        return True
    if weak.energy > WEAK * strong.energy:
        return False
    if keep_time(strong, weak):
        return (
            _is_faint(strong, weak)
            or _is_image(strong, weak)
            or (is_aligned(strong, weak) and _may_be_splatter(strong, weak))
        )
    return _is_image(strong, weak) or (
        is_aligned(strong, weak) and has_sidelobe(strong, ours, weak)
    )


def _is_image(strong: Signal, weak: Signal) -> bool:
    """Unequal I and Q paths add a faint conjugate of a signal, at minus its frequency."""
    size = strong.frames.size
    if strong.band.overlap(Band(-weak.band.hi, -weak.band.lo).near(strong.band, size)) < 0:
        return False
    ours = band_of(strong.spectrum, strong.band, size)
    theirs = band_of(np.roll(weak.spectrum_of(strong.excerpt)[::-1], 1).conj(), strong.band, size)
    return abs(np.vdot(ours, theirs)) ** 2 > WEAK * power_of(ours).sum() * power_of(theirs).sum()
