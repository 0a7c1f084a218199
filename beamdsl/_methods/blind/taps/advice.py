"""Would taps gain much? A quick look for delays, and only if there are some, a trial."""

import math
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, NoConstantModulus
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.gate import runs
from beamdsl._methods.blind.taps.equalising import LATEST_ECHO, equalised, rebuilt_in_place
from beamdsl._methods.blind.taps.search import (
    Search,
    embedded,
    may_be_chance,
    tapped_candidates,
)
from beamdsl._model.beam import dispersion_of
from beamdsl._model.taps import SAMPLES_A_WEIGHT, middle_taps, tap_count
from beamdsl._program.program import Program
from beamdsl._samples import stacked
from beamdsl._solvers.choice import ROUGH

_WORTH_SAYING = 4  # 6 dB.
_BEYOND_FILTERING = 1.4  # The part of it that must be more than less noise from beside the band.
_CLEAN = 2.5e-4  # The dispersion at an SINR of 33 dB, where a receiver's own faults take over.
_UNSEEN = 3  # Times the dispersion: the most error that counts. Noise is twice its dispersion.
_FEWEST_TAPS = 3
_OVERSAMPLED = 0.55  # Neighbours correlate by 0.6 at two samples a symbol, and 0.5 by an echo.
_SHAPED = 0.015  # Half of the least dispersion that a shaped pulse has without taps.
_TRIED = 3  # Candidates, when there is no source without taps.
_LOOK, _TRIAL = 512, 4096  # The samples that each step reads.
_LEAST_LOOK = 4 * LATEST_ECHO  # Half of the samples then have every delay on both sides.
_TRIAL_WEIGHTS = 64
_DEVIATIONS = 6  # Of the summed squared correlations that chance gives.
_LEAST_CORRELATION = 0.03  # Squared, and summed over the delays. Less cannot hide 6 dB.
_STEPS_A_SAMPLE = 32  # The delay's error is then 40 dB down, at two samples a symbol.
_BANDS = 64  # About as fine as the most taps can filter.
_EXACT = 1e-10  # A share of the power that is only rounding.


def advice(program: Program, source: Candidate, search: Search) -> BeamWarning | None:
    """The warning that taps would gain 6 dB or more on the `source` that was found without."""
    sensors, count = program.samples.shape
    too_few = count < SAMPLES_A_WEIGHT * _FEWEST_TAPS * sensors
    if program.taps or too_few or source.dispersion < _CLEAN:
        return None
    if may_be_chance(source):
        whole = np.array([[0, count]])
        source = source._replace(is_constant_modulus=False, active=whole, gate=None)
    start, stop = max(source.active.tolist(), key=lambda burst: burst[1] - burst[0])
    # The edges of a burst would pass for a ripple.
    look = np.arange(start, min(stop, start + _LOOK))
    if not _shows_delays(
        program.samples, source, look if source.gate is None else look[source.gate[look]]
    ):
        return None
    start = max(min(start - LATEST_ECHO, count - _TRIAL), 0)
    gain = _gain(program, source, slice(start, start + _TRIAL), search)
    if gain < _WORTH_SAYING:
        return None
    cure = "Use blind().with_taps(), or --taps from the shell."
    if source.is_constant_modulus:
        return BeamWarning(
            f"Taps would raise the SINR by about {10 * math.log10(gain):.0f} dB: these samples "
            f"hold delayed echoes, or channels that are skewed in time. {cure}"
        )
    return NoConstantModulus(
        "No constant-modulus signal stands out in these samples, but one does with taps: they "
        f"hold delayed echoes, or channels that are skewed in time. {cure}"
    )


def _shows_delays(samples: Complex, source: Candidate, look: NDArray[np.intp]) -> bool:
    """Without delays, the other beams hold none of the source or of its error at any time."""
    from beamdsl._methods.blind.taps.loops import delayed_correlations

    if look.size < _LEAST_LOOK:
        return False
    samples, output = samples.take(look, axis=1), source.output[look]
    echoes, ripple, leaks, among = delayed_correlations(samples, output, LATEST_ECHO).tolist()
    others = len(samples) - 1

    def is_significant(total: float, terms: int) -> bool:
        by_chance = _DEVIATIONS * math.sqrt(terms) / output.size
        return total - terms / output.size > max(by_chance, _LEAST_CORRELATION)

    if is_significant(max(echoes, leaks), 2 * LATEST_ECHO * others):
        return True
    # A shaped pulse ripples by itself. That spares it the trial, unless nothing else could tell.
    if is_significant(ripple, 2 * LATEST_ECHO) and not (
        others and source.dispersion > _SHAPED and likeness(output[1:], output[:-1]) > _OVERSAMPLED
    ):
        return True
    # Spatial nulls can remove a skewed interferer whole, at the price of letting in more noise.
    return is_significant(among, others**2) and (
        not source.is_constant_modulus
        or likeness(source.weights, samples @ output.conj()) ** -2 > _WORTH_SAYING
    )


def _gain(program: Program, source: Candidate, part: slice, search: Search) -> float:
    """The ratio of the SINRs with and without taps, on a part of the samples."""
    samples = program.samples[:, part]
    taps = min(tap_count(samples), max(_TRIAL_WEIGHTS // len(samples), LATEST_ECHO + 1))
    if taps == 1:
        return 1.0
    basis: Any = None if program.basis is None else np.kron(program.basis, np.eye(taps))
    tapped = Program(stacked(samples, taps), program.misfit, program.penalty, basis, taps=taps)
    middle = slice(taps // 2, taps // 2 + tapped.samples.shape[1])
    output = source.output[part][middle]
    if source.is_constant_modulus:
        gate = np.ones(output.size, bool) if source.gate is None else source.gate[part][middle]
        seed = source._replace(output=output, gate=gate, active=runs(gate))
        seed = embedded(seed, middle_taps(len(tapped.samples), taps, 1))
        found = equalised(tapped, seed, may_stay=False)
    else:
        first = islice(tapped_candidates(tapped, ROUGH, None, search, thorough=False), _TRIED)
        found = next((each for each in first if each.is_constant_modulus), source)
    if not found.is_constant_modulus:
        return 1.0
    # The better output is the worse one plus a correction, whose power the worse one's error has.
    on = slice(None) if found.gate is None else found.gate
    better = max(found.noise_share, _EXACT)
    whole, in_band = _mismatch(found.output[on], output[on])
    if better + in_band < _BEYOND_FILTERING * better:
        return 1.0
    # The envelope bounds that error, since taps can also bend the phase of FM, or delay symbols by
    # a fraction of a sample. It misleads only for signals whose symbols can be read.
    worse, most = better + whole, _UNSEEN * dispersion_of(output[on])
    bounded = min(max(worse, 2 * source.dispersion), most)
    if bounded != worse and not rebuilt_in_place(tapped, found, found.output):
        worse = bounded
    return (1 / better - 1) / (1 / min(max(worse, _EXACT), 1 - _EXACT) - 1)


def _mismatch(better: Complex, worse: Complex) -> tuple[float, float]:
    """The share of `worse` that no delay of `better` explains; and what a Wiener filter leaves."""
    count = better.size
    signal, heard = np.fft.fft(np.array([better, worse]) * np.blackman(count))
    signal, heard = signal / np.linalg.norm(signal), heard / np.linalg.norm(heard)
    padding = np.zeros((_STEPS_A_SAMPLE - 1) * count)
    shared = np.fft.fft(np.insert(heard * signal.conj(), (count + 1) // 2, padding))
    peak = int(np.abs(shared).argmax())
    turns = np.exp(2j * np.pi * np.fft.fftfreq(count) * peak / _STEPS_A_SAMPLE)
    error = heard - shared[peak] * signal * turns
    bands = np.linspace(0, count, min(_BANDS, count), endpoint=False).astype(int)
    wanted, unwanted = np.add.reduceat(np.abs([signal, error]) ** 2, bands, axis=1)
    return unwanted.sum(), (wanted * unwanted / (wanted + unwanted + _EXACT)).sum()
