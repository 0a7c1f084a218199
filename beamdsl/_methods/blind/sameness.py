"""The one meaning of "the same source": an output that the outputs of other sources explain.

An echo, a filtered copy, an I/Q image and a converter's harmonics can each have a steady envelope.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.covariance import covariance
from beamdsl._runtime.lapack import lapack

_SAME = 1 / 3  # Of an output's power. Between independent sources the share is near 0.
_LATEST_ECHO = 64  # Samples.
_TAPS = 4  # Each way. Channels whose filters differ leave filtered copies.
_MOST_SAMPLES = 8192  # They measure a correlation to 0.01.
# Of each regressor. Without it, a filter could cancel a narrowband source and keep its leak.
_LOADING = 0.4
_SAMPLES_A_LAG = 40  # In fewer, delays would explain too much by chance.


def explained(output: Complex, other: Complex, *, distorted: bool = False) -> float:
    """The share of the output's power that delays of the `other` explain, beyond chance.

    Both are 0 while their source is off. If `distorted`, the other's conjugate and its strongest
    harmonics may explain it too.
    """
    on = np.flatnonzero(output)
    if not on.size:
        return 0.0
    part = slice(on[0], min(on[-1] + 1, on[0] + _MOST_SAMPLES))
    copy, sent = output[part], other[part]
    count, energy = int(np.count_nonzero(copy)), np.vdot(copy, copy).real
    if not sent.any():
        return 0.0
    at_once = _share([sent], copy)
    if distorted:
        image, powers = sent.conj(), np.abs(sent) ** 2
        harmonics = [sent, image, sent * powers, image**3, sent**5, image**7]
        at_once = _share(harmonics, copy) - len(harmonics) / count
    # What the two share at no delay is a leak, which a filter could magnify into a likeness.
    beside = copy * (sent != 0)
    sent = sent - beside * (np.vdot(beside, sent) / (np.vdot(beside, beside).real + 1e-300))
    reach = min(_LATEST_ECHO, count // (_SAMPLES_A_LAG // 2))
    spectra = np.fft.fft([copy, sent], 1 << int(copy.size + reach).bit_length())
    cross = spectra[0] * spectra[1].conj()
    lags = np.arange(-reach, reach + 1)
    latest = lags[np.abs(np.fft.ifft(cross)[lags]).argmax()]
    near = np.arange(-(taps := min(_TAPS, count // _SAMPLES_A_LAG)), taps + 1)
    delays = np.union1d(near, near + latest)
    # Narrowband signals agree by chance for as long as their common correlation time.
    common = np.vdot(cross, cross).real / (cross.size * energy * np.vdot(sent, sent).real + 1e-300)
    chance = (delays.size + 8 * common) / count
    return max(at_once, _share((np.roll(sent, delay) for delay in delays), copy) - chance)


def _share(regressors: Iterable[Complex], copy: Complex) -> float:
    on = copy != 0
    rows = np.fromiter((each[on] for each in regressors), (complex, np.count_nonzero(on)))
    gram, cross = covariance(rows), rows @ copy[on].conj() / rows.shape[1]
    gram += np.diag(_LOADING * gram.diagonal().real + 1e-300)
    fitted = lapack().zposv(gram, cross, lower=True)[1]
    return float(np.vdot(cross, fitted).real * rows.shape[1] / np.vdot(copy, copy).real)


def is_same(
    output: Complex, others: Sequence[Complex], *, faint: Sequence[bool] | None = None
) -> bool:
    """Whether the `others` explain it.

    Beside those that are marked, it is `faint` enough to be distortion.
    """
    flags = [False] * len(others) if faint is None else faint
    shares = [explained(output, each, distorted=f) for each, f in zip(others, flags, strict=True)]
    return sum(shares) > _SAME
