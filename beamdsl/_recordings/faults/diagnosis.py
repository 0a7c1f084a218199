"""Report the faults of a capture that quietly ruin a beamformer."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from beamdsl._recordings.faults.channels import (
    loudest_excerpt,
    numbered_samples,
    sample_numbers,
)
from beamdsl._recordings.faults.clipping import clipped_share
from beamdsl._recordings.faults.dropouts import runs_of
from beamdsl._recordings.faults.levels import dead_channels, offset_channels
from beamdsl._recordings.faults.timing import Timing
from beamdsl._runtime.console import printable

Kind = Literal["dead", "clipped", "dc_offset", "out_of_step", "dropout"]

_MOST_VALUES = 1 << 22  # Levels are judged on this many, to bound the time.
_MESSAGES: dict[Kind, str] = {
    "dead": "Dead {channels}: little or no signal. Check the cabling, and leave {them} out with "
    "channels= (--channels).",
    "clipped": "Clipped {channels}: {amounts} of the samples are at full scale, which distorts "
    "every source. Record again with less gain.",
    "dc_offset": "DC offset on {channels} ({amounts} against the signal). It has constant "
    "modulus, so the beam may lock on to it. Remove it with remove_dc (--remove-dc).",
    "out_of_step": "Out of step: {channels}, by {amounts} samples (+ is late), so one source "
    "looks like several. Correct it with align_channels (--align).",
    "dropout": "Dropout on {channels}: {amounts} samples, from sample {begins:,} on, are runs of "
    "zeros or of a fill value, as recorders write to fill a gap.",
}
_SLIP = (
    "Out of step: near sample {begins:,}, {channels} slipped by {amounts} samples (+ is late), so "
    "one source looks like several. No one shift corrects that."
)
_USABLE = " The longest stretch without it is start={0}, count={1} (--start {0} --count {1})."
_AMOUNT_FORMATS = {"clipped": ".1%", "dc_offset": "+.0f", "out_of_step": "+.0f", "dropout": ",.0f"}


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
        amounts = _listed(format(amount, style) for amount in self.amounts)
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
    samples, numbers = numbered_samples(x)
    timing = Timing(samples)
    excerpt = loudest_excerpt(timing.recorded, _MOST_VALUES // len(samples))
    lags = timing.steady_lags
    dead = {row: level for row, level in dead_channels(excerpt).items() if not timing.lags[row]}
    live = [row for row in range(len(samples)) if row not in dead]
    found: dict[Kind, Mapping[int, float]] = {
        "dead": dead,
        "clipped": {row: share for row in live if (share := clipped_share(excerpt[row]))},
        "dc_offset": {live[row]: level for row, level in offset_channels(excerpt[live]).items()},
        "out_of_step": {int(row): lags[row] for row in np.flatnonzero(lags)},
    }
    steady = [_fault(kind, amounts, numbers) for kind, amounts in found.items() if amounts]
    return (*steady, *changes(timing, numbers, sample_numbers(x, samples.shape[1])))


def _fault(kind: Kind, amounts: Mapping[int, float], numbers: list[int], **when: Any) -> Fault:
    channels = tuple(numbers[row] for row in amounts)
    return Fault(kind, channels, tuple(map(float, amounts.values())), **when)


def changes(timing: Timing, channels: list[int], times: Sequence[int]) -> list[Fault]:
    """The slips and the dropout, with these numbers for the rows and the columns."""
    dropouts = timing.dropouts_after_aligning()
    is_spoilt = np.logical_or.reduce(dropouts)
    found: list[tuple[Kind, Mapping[int, float], int]] = []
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
