"""Report the faults of a capture that quietly ruin a beamformer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from beamdsl._console import printable
from beamdsl._faults.levels import clipped_share, dead_channels, offset_channels
from beamdsl._faults.mismatch import (
    FEWEST_SAMPLES,
    Mismatch,
    find_mismatches,
    incoherent_stretch,
    loudest_excerpt,
)
from beamdsl._faults.timing import Timing, runs_of
from beamdsl._samples import as_samples

Kind = Literal["dead", "clipped", "dc_offset", "out_of_step", "off_tune", "iq_swapped", "dropout"]
_Amounts = Mapping[int, float]  # By row.

_MOST_VALUES = 1 << 22  # Levels are judged on this many, to bound the time.
_MOST_VALUES_FOR_A_WARNING = 1 << 17  # A solve has less time to spare.
_MESSAGES: dict[Kind, str] = {
    "dead": "Dead {channels}: little or no signal. Check the cabling, and leave {them} out with "
    "channels= (--channels).",
    "clipped": "Clipped {channels}: {amounts} of the samples are at full scale, which distorts "
    "every source. Record again with less gain.",
    "dc_offset": "DC offset on {channels} ({amounts} against the signal). It has constant "
    "modulus, so the beam may lock on to it. Remove it with remove_dc (--remove-dc).",
    "out_of_step": "Out of step: {channels}, by {amounts} samples (+ is late), so one source "
    "looks like several. Correct it with align_channels (--align).",
    "off_tune": "Off tune: {channels}, by {amounts} cycles a sample, so one source looks like "
    "several. Lock the receivers to one oscillator, or leave {them} out with channels= "
    "(--channels).",
    "iq_swapped": "I and Q swapped: {channels}, against the others, so one source looks like "
    "two. Conjugate {them} with np.conj, or leave {them} out with channels= (--channels).",
    "dropout": "Dropout on {channels}: {amounts} samples, from sample {begins:,} on, are runs of "
    "zeros or of a fill value, as recorders write to fill a gap.",
}
_SLIP = (
    "Out of step: near sample {begins:,}, {channels} slipped by {amounts} samples (+ is late), so "
    "one source looks like several. No one shift corrects that."
)
_USABLE = " The longest stretch without it is start={0}, count={1} (--start {0} --count {1})."
_AMOUNT_FORMATS = {
    "clipped": ".1%",
    "dc_offset": "+.0f",
    "out_of_step": "+.0f",
    "off_tune": "+.3g",
    "dropout": ",.0f",
}


@printable
@dataclass(frozen=True)
class Fault:
    """One kind of fault, and the channels that have it.

    It prints as a sentence that says what to do. `diagnose` describes the fields.
    """

    kind: Kind
    channels: tuple[int, ...]
    amounts: tuple[float, ...]
    begins: int | None = None
    usable: tuple[int, int] | None = None

    def __str__(self) -> str:
        is_one = len(self.channels) == 1
        style = _AMOUNT_FORMATS.get(self.kind, "")
        shown = self.amounts[:1] if len(set(self.amounts)) == 1 else self.amounts
        amounts = _listed(format(amount, style) for amount in shown)
        if self.kind in ("clipped", "dc_offset", "dropout") and not is_one:
            amounts = f"up to {max(self.amounts):{style}}"
        is_slip = self.kind == "out_of_step" and self.begins is not None
        message = (_SLIP if is_slip else _MESSAGES[self.kind]).format(
            channels=("channel " if is_one else "channels ") + _listed(map(str, self.channels)),
            amounts=amounts + (" dB" if self.kind == "dc_offset" else ""),
            them="it" if is_one else "them",
            begins=self.begins,
        )
        return message + (_USABLE.format(*self.usable) if self.usable else "")


def _listed(items: Iterable[str]) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last


def diagnose(x: Any) -> tuple[Fault, ...]:
    """Find the faults of a capture that quietly ruin a beamformer.

    These are statistical tests. Offsets and lags need 32 samples or more, and a pure tone shows no
    lag, because a shift only changes its phase.

    Parameters
    ----------
    x : array_like or xarray.DataArray, shape (P, N)
        The complex samples. If they come from `load_recording`, the faults use the file's own
        channel and sample numbers.

    Returns
    -------
    tuple of faults
        It is empty if none is found. Each fault prints as a sentence that says what to do, and has
        a ``kind``, the ``channels`` that it affects, and ``amounts``, with one for each channel:

        - ``"dead"``: its power in dB against the strong channels.
        - ``"clipped"``: the share of its samples at full scale.
        - ``"dc_offset"``: the offset's power in dB against the rest of the channel.
        - ``"out_of_step"``: how many samples late it is, or becomes if it slips during the record.
        - ``"off_tune"``: how far its signals lie above the others', in cycles a sample.
        - ``"iq_swapped"``: 1. Its samples are the conjugates of what the others would give.
        - ``"dropout"``: how many of its samples are runs of zeros or of a fill value.

        For a slip or a dropout, ``begins`` is the sample where it starts, and ``usable`` is the
        ``(start, count)`` of the longest stretch that has neither. Otherwise both are None.

    Raises
    ------
    InputError
        If ``x`` is not a matrix of finite numbers, or is all zeros.

    See Also
    --------
    align_channels, remove_dc

    Examples
    --------
    >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20), noise_power=0.01).simulate(2000, seed=0)
    >>> bd.diagnose(x)
    ()
    >>> x[2] = np.roll(x[2], 35)
    >>> (fault,) = bd.diagnose(x)
    >>> fault.kind, fault.channels, fault.amounts
    ('out_of_step', (2,), (35.0,))
    """
    samples = as_samples(x)
    timing = Timing(samples)
    excerpt = loudest_excerpt(timing.recorded, _MOST_VALUES // len(samples))
    # A weak channel that matches the others once it is repaired is not dead.
    dead = {
        row: db for row, db in dead_channels(excerpt).items() if not any(timing.mismatches[row])
    }
    live = [row for row in range(len(samples)) if row not in dead]
    slipping = {row for slip in timing.slips for row in slip.rows}
    found: dict[Kind, _Amounts] = {
        "dead": dead,
        "clipped": {row: share for row in live if (share := clipped_share(excerpt[row]))},
        "dc_offset": {live[row]: level for row, level in offset_channels(excerpt[live]).items()},
        **_by_kind({row: m for row, m in enumerate(timing.mismatches) if row not in slipping}),
    }
    numbers = _file_numbers(x, "sensor", len(samples))
    steady = [_fault(kind, amounts, numbers) for kind, amounts in found.items() if amounts]
    return (*steady, *slips_and_dropouts(timing, x))


def mismatch_warnings(
    samples: NDArray[Any], *, is_doubtful: bool, has_taps: bool = False, x: Any = None
) -> list[str]:
    """What `diagnose` says of channels that are out of step, off tune or swapped, for a solve.

    `samples` (P, N) may be of any length and type, since only an excerpt is read. Unless the solve
    `is_doubtful`, the search is made only if some channels have little in common with the rest.
    `x` is what the user passed, whose labels may number the channels.
    """
    if len(samples) < 2 or samples.shape[1] < FEWEST_SAMPLES:
        return []
    stretch = incoherent_stretch(samples)
    if stretch is None and not is_doubtful:
        return []
    length = _MOST_VALUES_FOR_A_WARNING // len(samples)
    excerpt = loudest_excerpt(samples[:, stretch or slice(None)], length)
    found = _by_kind(dict(enumerate(find_mismatches(excerpt))))
    if has_taps and not is_doubtful:  # The taps have mended channels a little out of step.
        del found["out_of_step"]
    numbers = _file_numbers(x, "sensor", len(samples))
    return [str(_fault(kind, amounts, numbers)) for kind, amounts in found.items() if amounts]


def _by_kind(mismatches: Mapping[int, Mismatch]) -> dict[Kind, _Amounts]:
    return {
        "out_of_step": {row: each.lag for row, each in mismatches.items() if each.lag},
        "off_tune": {row: each.frequency for row, each in mismatches.items() if each.frequency},
        "iq_swapped": {row: 1 for row, each in mismatches.items() if each.is_swapped},
    }


def _file_numbers(x: Any, dimension: str, size: int) -> Sequence[int]:
    """The number that each channel, or each sample, has in the file that `x` came from."""
    numbers = x.coords[dimension] if dimension in getattr(x, "coords", ()) else None
    if numbers is not None and numbers.shape == (size,) and numbers.dtype.kind in "iu":
        return numbers.values
    return range(size)


def _fault(kind: Kind, amounts: _Amounts, numbers: Sequence[int], **when: Any) -> Fault:
    channels = tuple(int(numbers[row]) for row in amounts)
    return Fault(kind, channels, tuple(map(float, amounts.values())), **when)


def slips_and_dropouts(timing: Timing, x: Any) -> list[Fault]:
    """The faults that begin during the record `x`, each with the longest stretch free of all."""
    dropouts = timing.dropouts_after_aligning()
    channels = _file_numbers(x, "sensor", len(dropouts))
    times = _file_numbers(x, "sample", dropouts.shape[1])
    is_spoilt = np.logical_or.reduce(dropouts)
    found: list[tuple[Kind, _Amounts, int]] = []
    for slip in timing.slips:
        first, last = timing.columns[slip.first], timing.columns[slip.stop - 1]
        is_spoilt[first : last + 1] = True
        found.append(("out_of_step", dict.fromkeys(slip.rows, slip.change), (first + last) // 2))
    if lost := {row: count for row, count in enumerate(dropouts.sum(axis=1)) if count}:
        found.append(("dropout", lost, int(dropouts.any(axis=0).argmax())))
    usable = None
    if found and not is_spoilt.all():
        stretches = runs_of(~is_spoilt)
        first, stop = stretches[np.ptp(stretches, axis=1).argmax()].tolist()
        usable = int(times[first]), stop - first
    return [
        _fault(kind, amounts, channels, begins=int(times[column]), usable=usable)
        for kind, amounts, column in found
    ]
