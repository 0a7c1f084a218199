"""Join the peaks that are parts of one transmission: the tones of FSK, or the lobes of a pulse."""

from dataclasses import replace

import numpy as np

from beamdsl._recordings.bands.activity import Gate, Signal, runs
from beamdsl._recordings.bands.candidates import MOSTLY, Band, Candidate, occupied
from beamdsl._recordings.bands.relations import (
    STEADY,
    WEAK,
    has_sidelobe,
    is_aligned,
    is_background,
    is_whole,
    keep_time,
    take_turns,
)

_STEADIER = 0.6  # Estimates of a dispersion scatter by less.
_STEADIER_IF_NEXT, _NEXT = 0.85, 0.2  # An outer line adds little, and is this near for the width.
_NEARLY_ALL = 0.8
_LONGEST_SYMBOLS = 6  # In frames.


def transmissions(signals: list[Signal]) -> list[Candidate]:
    """The strongest peak takes its parts, and then the strongest of the rest."""
    peaks = [each for each in signals if not each.candidate.is_brief]
    own = [each for each in signals if each.is_skirt or not _is_made_of(each, peaks)]
    left = [replace(each, on=_bridged(each.on), heard=_bridged(each.heard)) for each in own]
    left.sort(key=_precedence)
    found: list[Candidate] = []
    while left and not left[-1].is_skirt:
        whole = _Transmission(left.pop())
        for part in whole.completing(left):
            whole.take(part)
            left.remove(part)
        if is_background(whole.first, whole.first.dispersion_in(whole.band)):
            continue
        while parts := [each for each in reversed(left) if whole.includes(each)]:
            for part in parts:
                whole.take(part)
                left.remove(part)
        if not any(whole.has_grown_over(each.band) for each in found):
            found.append(replace(whole.first.candidate, band=whole.band, beams=whole.beams))
    return found


def _is_made_of(wide: Signal, peaks: list[Signal]) -> bool:
    """A click or a jammer's ripple is wide, and what is heard in its band is the signals there."""
    clearer = [each for each in peaks if each.snr > wide.snr]
    inside = [
        wide.beside(each).within(wide.band)
        for each in clearer
        if 2 * each.band.width < wide.band.width
    ]
    power_in = wide.power_in if wide.candidate.is_brief else wide.mean_power_in
    theirs = sum(power_in(band) for band in inside if band.width > 0)
    return theirs > _NEARLY_ALL * power_in(wide.band)


def _bridged(on: Gate) -> Gate:
    """One tone of slow FSK is off while the other is on, and they must be heard together."""
    bridged = on.copy()
    for start, stop in runs(~on):
        bridged[start:stop] = start > 0 and stop < on.size and stop - start <= _LONGEST_SYMBOLS
    return bridged


def _precedence(signal: Signal) -> tuple[bool, float]:
    """A peak of the whole record's spectrum has a surer band than one burst of it."""
    return not signal.is_skirt, signal.energy * (MOSTLY if signal.candidate.is_brief else 1)


class _Transmission:
    """Its `first` part is the strongest, and the others are heard through that one's beam."""

    def __init__(self, first: Signal) -> None:
        self.first, self.band, self.beams = first, first.band, first.candidate.beams
        self._peaks = [] if first.candidate.is_brief else [first.band]

    def take(self, part: Signal) -> None:
        first = self.first
        if not is_aligned(first, part):  # Another talker on the same channel.
            self.beams = np.column_stack([self.beams, part.candidate.weights])
            return
        if part.is_skirt or part.candidate.is_brief:
            return
        self._peaks.append(first.beside(part))
        claimed = np.unique(np.concatenate([np.arange(*peak.span) for peak in self._peaks]))
        bins = np.arange(claimed[0], claimed[-1] + 1)[: first.frames.size]
        heard = np.take(first.mean_excess, bins, mode="wrap")
        # Another signal may lie between two lobes.
        bridge = np.interp(bins, claimed, np.take(first.mean_excess, claimed, mode="wrap"))
        self.band = Band(*bins[0] + occupied(np.minimum(heard, bridge)))
        if first.candidate.is_brief:
            self.band = self.band.with_(first.band)

    def has_grown_over(self, stronger: Band) -> bool:
        """Then it is made of that one's sidelobes."""
        stronger = stronger.near(self.band, self.first.frames.size)
        return self.first.band.overlap(stronger) < stronger.width / 2 < self.band.overlap(stronger)

    def completing(self, others: list[Signal]) -> list[Signal]:
        """The neighbours that make the envelope far steadier than independent signals could."""
        first, band = self.first, self.band
        kin = [
            each
            for each in others
            if is_aligned(first, each) and not (each.is_skirt or is_whole(each))
        ]
        during = slice(
            first.excerpt.start // first.frames.hop, first.excerpt.stop // first.frames.hop + 1
        )
        kin = [each for each in kin if each.on[during].any()]
        kin.sort(key=lambda each: abs(first.beside(each).centre - band.centre))
        taken, count, of_parts = band, 0, first.power_in(band)
        for number, other in enumerate(kin, 1):
            is_next = -band.overlap(first.beside(other)) < _NEXT * band.width
            band = band.with_(first.beside(other))
            of_parts += first.power_in(first.beside(other))
            if of_parts < MOSTLY * first.power_in(band):  # Something else lies between them.
                continue
            # Either side may have parts of its own in between, so each is delayed in turn.
            sides = [taken], [*map(first.beside, kin[count:number])]
            least = first.dispersion_in(band) / (_STEADIER_IF_NEXT if is_next else _STEADIER)
            if all(first.dispersion_if_apart(band, side) > least for side in sides):
                taken, count = band, number
        return kin[:count]

    def includes(self, other: Signal) -> bool:
        ours, theirs = self.band, self.first.beside(other)
        shared = ours.overlap(theirs)
        narrow, wide = sorted([ours.width, theirs.width])
        if ours.matches(theirs) or (shared > 0 and keep_time(self.first, other)):
            return True
        if not is_aligned(self.first, other):
            return False
        if take_turns(self.first, other):
            return True
        if keep_time(self.first, other):
            return -shared < wide or (
                other.energy < WEAK * self.first.energy and not is_whole(other)
            )
        if other.is_skirt and shared > 0:
            return True
        if shared < narrow / 2:
            return -shared < narrow and has_sidelobe(self.first, ours, other)
        if abs(ours.centre - theirs.centre) < 1 + WEAK * narrow:  # A carrier, and its sidebands.
            return True
        # With one antenna, a narrow signal on top of a wide one shows only by its envelope.
        inner, outer = self.first.dispersion_in(ours), other.dispersion
        if theirs.width < ours.width:
            inner, outer = outer, inner
        return not inner < STEADY < outer
