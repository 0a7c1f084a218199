"""From a rough output of a source to its best tapped weights."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.bounded import wanted_signature
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.envelope import Verdict, noise_share, verdict_on
from beamdsl._methods.blind.gate import Gate, gate_for, levels_of, packets, runs
from beamdsl._methods.blind.taps.fitting import (
    SAME_SOURCE,
    Fit,
    Fitter,
    copies,
    correlation,
    fitter_for,
    phases,
    widened,
)
from beamdsl._methods.blind.taps.targets import rebuilt
from beamdsl._model.beam import dispersion_of
from beamdsl._program.program import Program, squared_norms

LATEST_ECHO = 8  # Samples. Delays are tried this far beyond the taps, either way.
_FIRST_STEPS, _TRIAL_STEPS, _LAST_STEPS = 60, 6, 100  # Of least-squares CMA.
_MOST_MOVES = 3
_WORTH_ANOTHER_MOVE = 0.98  # The error fell by 0.1 dB.
_LONGEST_FADE = 200  # Samples: 25 like bits in a row, at 8 samples each.
_DOUBTFUL_BURSTS = 0.005  # An SINR of 20 dB, between the bursts as well as in them.
_NO_SOURCE = 0.7  # More of the output is left than even talkers that cannot be nulled leave.
_SAME_GATE = 0.02  # Of the record: what a delay moves, and no change of mind about the bursts.
_AS_GOOD = 2  # Errors within 3 dB. Among those delays, a gain constraint has its choice.


def equalised(program: Program, seed: Candidate, may_stay: bool = True) -> Candidate:
    """The source that `seed` hears, through all of the program's taps and at its best delay.

    If that is no better, and the seed `may_stay`, it is the seed. Zero columns are lost samples.
    """
    reach = (program.taps or 1) + LATEST_ECHO
    fitter, fit = _first_fit(program, seed, reach)
    verdict, error = _verdict(fitter, fit), None
    if verdict.stands_out:
        fit = _at_best_delay(program, fitter, fit, reach)
        verdict = _verdict(fitter, fit)
    if may_stay and seed.is_constant_modulus and not _is_better(fitter, fit, seed):
        return seed
    if verdict.stands_out and (better := rebuilt(fitter, fit, reach)):
        fits = fitter.at_each_delay(better.target, fit.profile, reach)
        fit, verdict = _preferred(program, fitter, fits), Verdict(True, True)
        error = fit.error
    return _candidate(program, seed, fitter, fit, verdict, error)


def rebuilt_in_place(program: Program, source: Candidate, like: Complex) -> Candidate | None:
    """If the source is BPSK or has shaped pulses: fitted to its symbols, at the delay of `like`.

    This mends weights that were refined by their envelope alone. They move to another delay only
    if that is far better.
    """
    reach = (program.taps or 1) + LATEST_ECHO
    fitter, fit = _first_fit(program, source, reach)
    better = rebuilt(fitter, fit, reach) if _verdict(fitter, fit).stands_out else None
    if better is None:
        return None
    delay = reach - int(np.abs(copies(better.target, reach) @ like.conj()).argmax())
    same = fitter.at_delay(better.target, fit.profile, delay)
    best = _preferred(program, fitter, fitter.at_each_delay(better.target, fit.profile, reach))
    fit = same if same.error <= _AS_GOOD * best.error else best
    return _candidate(program, source, fitter, fit, Verdict(True, True), fit.error)


def _candidate(
    program: Program,
    seed: Candidate,
    fitter: Fitter,
    fit: Fit,
    verdict: Verdict,
    error: float | None,
) -> Candidate:
    """`error` is the output's share of noise and echoes, if the envelope does not tell it."""
    weights = fitter.weights(fit)
    output, on = weights.conj() @ program.samples, (fit.profile > 0) & program.samples.any(axis=0)
    scale = np.mean(np.abs(output[on]) ** 2) ** -0.5
    return seed._replace(
        weights=scale * weights,
        output=scale * output,
        dispersion=dispersion_of(output[on] / fit.profile[on]),
        noise_share=min(error or 2 * _dispersion(fitter, fit), 1),
        **verdict._asdict(),
        active=packets(runs(fit.profile > 0), output),
        gate=None if on.all() else on,
    )


def _while_on(fitter: Fitter, fit: Fit) -> tuple[Complex, float]:
    """The output that the fit saw, at unit power, and the dimensions that it had to steady it."""
    on = fit.profile * fitter.scale > 0
    output = fitter.output(fit)[on] / fit.profile[on]
    # Weights are free only as far as the silence between bursts lets them be.
    freedom = squared_norms(fitter.white.samples)[on].sum() / on.size
    return output / math.sqrt(np.mean(np.abs(output) ** 2)), freedom


def _dispersion(fitter: Fitter, fit: Fit) -> float:
    """What the weights would give on other samples: the Akaike final prediction error."""
    output, freedom = _while_on(fitter, fit)
    spare = output.size - 2 * freedom
    return dispersion_of(output) * (output.size + 2 * freedom) / spare if spare > 0 else math.inf


def _is_better(fitter: Fitter, fit: Fit, seed: Candidate) -> bool:
    """In a short record the other taps may fit only noise."""
    if np.mean((fit.profile > 0) != (True if seed.gate is None else seed.gate)) > _SAME_GATE:
        return _verdict(fitter, fit).stands_out
    count, freedom = seed.while_on().size, int(np.count_nonzero(seed.weights))
    to_beat = seed.dispersion * (count + 2 * freedom) / max(count - 2 * freedom, 1)
    return _dispersion(fitter, fit) < to_beat


def _first_fit(program: Program, seed: Candidate, reach: int) -> tuple[Fitter, Fit]:
    """An echo makes FM fade as its frequency moves, so the seed's gaps may be none."""
    count = seed.output.size
    if seed.gate is None or seed.active.tolist() == [[0, count]]:
        return _always_on(program, seed, reach)
    best = _in_bursts(program, seed, seed.gate, _levels(seed, seed.gate), reach)
    filled = ~widened(~widened(seed.gate, _LONGEST_FADE // 2), _LONGEST_FADE // 2)
    others = []
    if not filled.all() and len(runs(filled)) < len(runs(seed.gate)):
        others.append(_in_bursts(program, seed, filled, np.ones(count), reach))
    if filled.all() or best[1].error > _DOUBTFUL_BURSTS:
        others.append(_always_on(program, seed, reach))
    for fitter, fit in others:
        # The seed can match only the share of the output for which it is on.
        most = math.sqrt(min(seed.gate.sum() / np.count_nonzero(fit.profile), 1))
        is_the_same = correlation(fitter.output(fit), seed.gated(), reach) > SAME_SOURCE * most
        if is_the_same and fit.error < _AS_GOOD * best[1].error:
            best = fitter, fit
    return best


def _always_on(program: Program, seed: Candidate, reach: int) -> tuple[Fitter, Fit]:
    level = np.ones(seed.output.size)
    fitter = fitter_for(program.samples, program.basis, level > 0, reach)
    return fitter, fitter.refined(fitter.towards(seed.output, level), _FIRST_STEPS)


def _in_bursts(
    program: Program, seed: Candidate, rough: Gate, levels: Real, reach: int
) -> tuple[Fitter, Fit]:
    """Echoes blur the `rough` gate's edges, so they are found again once it is equalised."""
    gate, start = rough, seed.output
    heard = np.flatnonzero(program.samples.any(axis=0))  # A lost sample is no pause.
    for _ in range(_MOST_MOVES):
        fitter = fitter_for(program.samples, program.basis, gate, reach)
        fit = fitter.refined(fitter.towards(start * gate, levels * gate), _FIRST_STEPS)
        start = fitter.weights(fit).conj() @ program.samples
        envelope = np.interp(np.arange(start.size), heard, np.abs(start / levels)[heard])
        earlier = gate
        gate = gate_for(envelope, levels_of(envelope, gate))
        for first, last in runs(gate):
            gate[first:last] = rough[first:last].any()  # The others are talkers that leak in.
        if not (gate * fitter.scale).any() or gate.all():
            return fitter, fit
        if (widened(earlier, reach) >= gate).all() and (widened(gate, reach) >= earlier).all():
            break
    return fitter, fitter.refined(fit._replace(profile=levels * gate), _FIRST_STEPS)


def _levels(seed: Candidate, gate: Gate) -> Real:
    """At each sample, the relative amplitude of the nearest packet."""
    if len(seed.active) == 1:
        return np.ones(gate.size)
    envelope = np.abs(seed.output) * gate
    means = [envelope[a:b].sum() / max(gate[a:b].sum(), 1) or 1.0 for a, b in seed.active]
    borders = (seed.active[1:, 0] + seed.active[:-1, 1]) / 2
    return np.take(means, np.searchsorted(borders, np.arange(gate.size)))


def _verdict(fitter: Fitter, fit: Fit) -> Verdict:
    if fit.error > _NO_SOURCE:
        return Verdict(False, False)
    output, freedom = _while_on(fitter, fit)
    if output.size <= 2 * freedom:  # Any samples can then be given a constant modulus.
        return Verdict(False, False)
    noise = noise_share(fitter.white, fit.coordinates)
    return verdict_on(output, dispersion_of(output), freedom, noise)


def _at_best_delay(program: Program, fitter: Fitter, fit: Fit, reach: int) -> Fit:
    """Every delay of the source is a local optimum, and they differ by several dB."""
    for _ in range(_MOST_MOVES):
        target = phases(fitter.output(fit)) * fit.profile
        fits = fitter.at_each_delay(target, fit.profile, reach)
        best = _preferred(program, fitter, [fitter.refined(each, _TRIAL_STEPS) for each in fits])
        has_moved = abs(np.vdot(best.coordinates, fit.coordinates)) ** 2 < 1 - fit.error
        earlier, fit = fit, fitter.refined(best, _LAST_STEPS)
        if not has_moved or fit.error > _WORTH_ANOTHER_MOVE * earlier.error:
            break
    return fit


def _preferred(program: Program, fitter: Fitter, fits: list[Fit]) -> Fit:
    """The best; or with a gain to meet, the good one that takes the source in by that gain."""
    best = min(fits, key=lambda fit: fit.error)
    wanted = None if program.ignores_phase() else wanted_signature(program)
    if wanted is None:
        return best
    return max(
        (fit for fit in fits if fit.error <= _AS_GOOD * best.error),
        key=lambda fit: abs(np.vdot(wanted, fitter.weights(fit))),
    )
