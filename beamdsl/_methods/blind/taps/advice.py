"""Would taps gain much? A quick look for delays, and only if there are some, a trial."""

import math
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, NoConstantModulus
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.source import Envelope, Source
from beamdsl._methods.blind.taps.count import TRIAL_SAMPLES, suggested_tap_count
from beamdsl._methods.blind.taps.equalising import equalised, refitted_in_place
from beamdsl._methods.blind.taps.fitting import delay_between, delayed
from beamdsl._methods.blind.taps.search import FEW_TAPS, embedded, sources_in
from beamdsl._methods.blind.taps.stack import LATEST_ECHO, Stack
from beamdsl._model.beam import dispersion_of
from beamdsl._model.taps import SAMPLES_A_WEIGHT, middle_taps, tap_count
from beamdsl._program.problem import Problem
from beamdsl._samples import stacked
from beamdsl._solvers.choice import ROUGH

_WORTH_SAYING = 4  # 6 dB.
_BEYOND_FILTERING = 1.4  # 1.5 dB of it must be more than less noise from beside the band.
_CLEAN = 2.5e-4  # The dispersion at an SINR of 33 dB, where a receiver's own faults take over.
_UNSEEN = 3  # Times the dispersion: the most error that counts. Noise is twice its dispersion.
_OVERSAMPLED = 0.55  # Neighbours correlate by 0.6 at two samples a symbol, and 0.5 by an echo.
_SHAPED = 0.015  # Half of the least dispersion that a shaped pulse has without taps.
_LOOK = 512  # The samples that the quick look reads.
_LEAST_LOOK = 4 * LATEST_ECHO  # Half of the samples then have every delay on both sides.
_TRIAL_WEIGHTS = 64  # The most that the trial fits, unless they would not span an echo.
_DEVIATIONS = 6  # Of the summed squared correlations that chance gives.
_LEAST_CORRELATION = 0.03  # Squared, and summed over the delays. Less cannot hide 6 dB.
_STEPS_A_SAMPLE = 32  # The delay's error is then 40 dB down, at two samples a symbol.
_BANDS = 64  # About as fine as the most taps can filter.
_EXACT = 1e-10  # A share of the power that is only rounding.


def advice(program: Problem, source: Source, envelope: Envelope = "constant") -> BeamWarning | None:
    """The warning that taps would gain 6 dB or more on the `source` that was found without."""
    sensors, count = program.samples.shape
    too_few = count < SAMPLES_A_WEIGHT * FEW_TAPS * sensors
    if program.taps or too_few or source.dispersion < _CLEAN:
        return None
    bursts = source.active.tolist() if source.stands_out else [[0, count]]
    start, stop = max(bursts, key=lambda burst: burst[1] - burst[0])
    look = slice(start, min(stop, start + _LOOK))
    if stop - start < _LEAST_LOOK or not _shows_delays(program.samples, source, look):
        return None
    start = max(min(start - LATEST_ECHO, count - TRIAL_SAMPLES), 0)
    gain = _gain(program, source, slice(start, start + TRIAL_SAMPLES), envelope)
    if gain < _WORTH_SAYING:
        return None
    cause = "delayed echoes, channels that are skewed in time, or a narrowband interferer"
    cure = "Use blind().with_taps(), or --taps from the shell."
    if source.is_wanted:
        return BeamWarning(
            f"Taps would raise the SINR by about {10 * math.log10(gain):.0f} dB: these samples "
            f"hold {cause}. {cure}"
        )
    return NoConstantModulus(
        "No constant-modulus signal stands out in these samples, but one does with taps: they "
        f"hold {cause}. {cure}"
    )


def _shows_delays(samples: Complex, source: Source, look: slice) -> bool:
    """Without delays, the other beams hold none of the source or of its error at any time.

    The correlations with the envelope's error are the gradient of one ring's likelihood along the
    missing taps, so this is a score test.
    """
    from beamdsl._methods.blind.taps.loops import delayed_correlations

    samples, output = samples[:, look].copy(), source.output[look].copy()
    on = output != 0 if source.gate is None or not source.stands_out else source.gate[look].copy()
    echoes, ripple, leaks, among = delayed_correlations(samples, output, on, LATEST_ECHO).tolist()
    others, lags = len(samples) - 1, 2 * LATEST_ECHO

    def is_significant(total: float, terms: int) -> bool:
        by_chance = _DEVIATIONS * math.sqrt(terms) / output.size
        return total - terms / output.size > max(by_chance, _LEAST_CORRELATION)

    if is_significant(max(echoes, leaks), lags * others):
        return True
    # A shaped pulse ripples by itself. That spares it the trial, unless nothing else could tell.
    is_rough = source.dispersion > _SHAPED
    is_shaped = is_rough and likeness(output[1:], output[:-1]) > _OVERSAMPLED
    if is_significant(ripple, lags) and not (others and is_shaped):
        return True
    # An even mixture of two signals is a saddle of the likelihood, where the gradient is 0.
    if is_rough and not is_shaped and suggested_tap_count(samples) > 1:
        return True
    # Spatial nulls can remove a skewed interferer whole, at the price of letting in more noise.
    return is_significant(among, others**2) and (
        not source.is_wanted
        or likeness(source.weights, samples @ output.conj()) ** -2 > _WORTH_SAYING
    )


def _gain(program: Problem, source: Source, part: slice, envelope: Envelope) -> float:
    """The ratio of the SINRs with and without taps, on a part of the samples."""
    samples = np.ascontiguousarray(program.samples[:, part])
    gate = source.gate[part] if source.is_wanted and source.gate is not None else None
    sensors, count = len(samples), samples.shape[1] if gate is None else int(gate.sum())
    most = max(_TRIAL_WEIGHTS // sensors, LATEST_ECHO + 1)
    most = min(most, count // SAMPLES_A_WEIGHT // sensors)
    if (taps := min(max(tap_count(samples), suggested_tap_count(samples)), most)) < 2:
        return 1.0
    basis: Any = (
        None if program.basis is None else np.kron(program.basis, np.eye(taps, dtype=complex))
    )
    stack = Stack(stacked(samples, taps), basis, taps, envelope)
    middle = slice(taps // 2, taps // 2 + stack.samples.shape[1])
    seed = source._replace(output=source.output[part][middle], gate=gate)
    seed = seed if gate is None else seed._replace(gate=gate[middle])
    if source.is_wanted:
        middle_tap = middle_taps(len(stack.samples), taps, 1)
        found = equalised(stack, embedded(seed, middle_tap), may_stay=False)
    else:
        found = next(sources_in(stack, ROUGH, widest=FEW_TAPS))
    if not found.is_wanted:
        return 1.0
    # The weights fit some of the noise too, which Akaike's final prediction error allows for.
    fitted = 2 * sensors * taps / count
    better = max(found.noise_share, _EXACT) * (1 + fitted) / (1 - fitted)
    worse = min(_plain_error(stack, seed, found, better), 1 - _EXACT)
    return (1 / better - 1) / (1 / worse - 1)


def _plain_error(stack: Stack, plain: Source, tapped: Source, tapped_error: float) -> float:
    """The share of the `plain` output that is noise and echoes, as far as only taps could cure it.

    The tapped output is the plain one plus a correction, whose power the plain one's error has.
    """
    delay = delay_between(plain.output, tapped.output, stack.reach)
    output = delayed(plain.output, delay)
    on = (output != 0) & (True if tapped.gate is None else tapped.gate)
    if not on.any():
        return tapped_error
    whole, in_band = _mismatch(tapped.output[on], output[on])
    if tapped_error + in_band < _BEYOND_FILTERING * tapped_error or whole < 2 * _CLEAN:
        return tapped_error
    # The envelope bounds that error, since taps can also bend the phase of FM, or delay symbols by
    # a fraction of a sample. It misleads only for signals whose symbols can be read. Where taps
    # show that the plain output's gaps were only fades, the envelope counts in those too.
    ripple = dispersion_of(output[on]) if tapped.gate is None else plain.dispersion
    error, most = tapped_error + whole, _UNSEEN * ripple
    bounded = min(max(error, 2 * plain.dispersion), most)
    return (
        error if bounded == error or refitted_in_place(stack, tapped)[1] else max(bounded, _EXACT)
    )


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
