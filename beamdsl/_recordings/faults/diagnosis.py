"""Report the faults of a capture that quietly ruin a beamformer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from beamdsl._recordings.faults.channels import loudest_excerpt, numbered_samples
from beamdsl._recordings.faults.lags import channel_lags
from beamdsl._recordings.faults.levels import clipped_share, dead_channels, offset_channels
from beamdsl._runtime.console import printable

Kind = Literal["dead", "clipped", "dc_offset", "out_of_step"]

_MOST_VALUES = 1 << 22
_MESSAGES: dict[Kind, str] = {
    "dead": "Dead {channels}: little or no signal. Check the cabling, and leave {them} out with "
    "channels= (--channels).",
    "clipped": "Clipped {channels}: {amounts} of the samples are at full scale, which distorts "
    "every source. Record again with less gain.",
    "dc_offset": "DC offset on {channels} ({amounts} against the signal). It has constant "
    "modulus, so the beam may lock on to it. Remove it with remove_dc (--remove-dc).",
    "out_of_step": "Out of step: {channels}, by {amounts} samples (+ is late), so one source "
    "looks like several. Correct it with align_channels (--align).",
}
_AMOUNT_FORMATS = {"dead": "", "clipped": ".1%", "dc_offset": "+.0f", "out_of_step": "+.0f"}


@printable
@dataclass(frozen=True)
class Fault:
    """One kind of fault, and the channels that have it.

    `amounts` has a number for each channel: its power in dB against the strong channels
    ("dead"), the share of its samples at full scale ("clipped"), the offset's power in dB against
    the rest of the channel ("dc_offset"), or how many samples late it is ("out_of_step").
    """

    kind: Kind
    channels: tuple[int, ...]
    amounts: tuple[float, ...]

    def __str__(self) -> str:
        is_one = len(self.channels) == 1
        style = _AMOUNT_FORMATS[self.kind]
        amounts = _listed(format(amount, style) for amount in self.amounts)
        if self.kind in ("clipped", "dc_offset") and not is_one:
            amounts = f"up to {max(self.amounts):{style}}"
        return _MESSAGES[self.kind].format(
            channels=("channel " if is_one else "channels ") + _listed(map(str, self.channels)),
            amounts=amounts + (" dB" if self.kind == "dc_offset" else ""),
            them="it" if is_one else "them",
        )


def _listed(items: Iterable[str]) -> str:
    *most, last = items
    return f"{', '.join(most)} and {last}" if most else last


def diagnose(x: Any) -> tuple[Fault, ...]:
    """The faults in samples of shape (sensors, samples); an empty tuple if there are none.

    Each has a `kind` ("dead", "clipped", "dc_offset" or "out_of_step"), the `channels` that it
    affects, their `amounts`, and prints as a sentence that says what to do.
    """
    samples, numbers = numbered_samples(x)
    excerpt = loudest_excerpt(samples, _MOST_VALUES // len(samples))
    lags = channel_lags(samples)
    dead = {row: level for row, level in dead_channels(excerpt).items() if not lags[row]}
    live = [row for row in range(len(samples)) if row not in dead]
    found: dict[Kind, Mapping[int, float]] = {
        "dead": dead,
        "clipped": {row: share for row in live if (share := clipped_share(excerpt[row]))},
        "dc_offset": {live[row]: level for row, level in offset_channels(excerpt[live]).items()},
        "out_of_step": {int(row): lags[row] for row in np.flatnonzero(lags)},
    }
    return tuple(
        Fault(kind, tuple(numbers[row] for row in rows), tuple(map(float, rows.values())))
        for kind, rows in found.items()
        if rows
    )
