"""Signs in the numbers themselves that a file holds another type than its name or header says."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from beamdsl._errors import warn
from beamdsl._recordings.request import option
from beamdsl._recordings.stream import Stream, Values

# No receiver gives sizes outside these, in volts or in counts, but misread bytes often do.
_TAME_SIZES = 1e-24, 1e15
# Fewer numbers than this show a pattern too easily by chance.
FEWEST_NUMBERS = 512
_MOST_NUMBERS = 1 << 16
# With the other signedness, a full-scale tone has 0.46 of its power, and weaker signals more.
# Misread noise has under a third, until it is so loud that it clips.
_FLIPPED_POWER = 1 / 3
# QPSK at full scale has 0.17, but it keeps away from the ends, where misread small values gather.
# So unless the power is lower still, a tenth of the values must lie in the outer eighth.
_CLEARLY_FLIPPED_POWER, _OUTER, _LEAST_OUTER_SHARE = 0.1, 7 / 8, 0.1


def share_of_wild_floats(data: bytes, dtype: str | np.dtype) -> float:
    """How many of the numbers are of a size that no receiver gives. Zeros and NaNs may be fill."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.frombuffer(data, dtype, len(data) // np.dtype(dtype).itemsize))
        sizes = sizes[sizes > 0]
    smallest, largest = _TAME_SIZES
    return float(np.mean((sizes < smallest) | (sizes > largest))) if sizes.size else np.nan


def are_halves_of_words(values: Values) -> bool:
    """A low byte takes every value about equally often, and a high byte does not."""
    low, high = (np.histogram(part, 8, (-128, 128))[0] for part in (values.real, values.imag))
    return bool(low.max() < 2 * low.min() and high.max() > 4 * high.min())


def _are_signs_lost(values: Values, bits: int) -> bool:
    """Whether centred integers crowd both ends of their range, as signed ones read as unsigned do.

    The two ends themselves are left out, because clipping and fill put values there too.
    """
    some = values[..., :: values.size // _MOST_NUMBERS + 1]
    sizes = np.abs([some.real, some.imag] if np.iscomplexobj(some) else some.astype(float))
    full_scale = 2.0 ** (bits - 1)
    sizes = sizes[sizes < full_scale - 1].astype(float)
    if some.size < FEWEST_NUMBERS / 2 or not sizes.size:
        return False
    flipped, power = np.sum((full_scale - sizes) ** 2), np.sum(sizes**2)
    reach_the_ends = np.mean(sizes > _OUTER * full_scale) > _LEAST_OUTER_SHARE
    return bool(flipped < power * (_FLIPPED_POWER if reach_the_ends else _CLEARLY_FLIPPED_POWER))


def watched_for_lost_signs(stream: Stream, bits: int, doubt: str, advice: str) -> Stream:
    """The stream, with a warning if the first integers that are read from it have lost signs."""
    is_checked = False

    def read(channels: list[int], start: int, stop: int) -> Values:
        nonlocal is_checked
        values = stream.read(channels, start, stop)
        if not is_checked:
            is_checked = True
            warn_if_signs_lost(values, bits, doubt, advice)
        return values

    return replace(stream, read=read)


def warn_if_signs_lost(values: Values, bits: int, doubt: str, advice: str) -> None:
    if _are_signs_lost(values, bits):
        warn(f"{doubt}: most values are near full scale, as when signs are lost. {advice}")


def describe_leading_nans(
    name: str, blocks: Iterable[Values], channels: list[int], start: int
) -> str:
    """Name the NaNs with which consecutive blocks begin, and the options that avoid them."""
    first, always = start, np.ones(len(channels), bool)
    for block in blocks:
        is_nan = np.isnan(block)
        always &= is_nan.all(axis=1)
        is_spoilt: Values = np.logical_or.reduce(is_nan)
        if not is_spoilt.all():
            skipped = int(is_spoilt.argmin())
            first += skipped
            advice = option("start", first)
            if count := int(is_spoilt[skipped:].argmax()):
                advice += f" and, as more follow, {option('count', count)}"
            return (
                f"{name} begins with {first - start:,} samples that are NaN, as recorders write "
                f"where they have no data. Skip them with {advice}."
            )
        first += block.shape[1]
    if always.any() and not always.all():
        return (
            f"{name} has only NaNs on channel {channels[always.argmax()]}. "
            f"Leave it out with {option('channels')}."
        )
    return (
        f"{name} has NaNs in every sample from {start:,} to {first - 1:,}. "
        f"Try a later {option('start')}."
    )
