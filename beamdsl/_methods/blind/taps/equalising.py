"""From a rough output of a source to its best tapped weights.

Every delay of the source is a maximum of the likelihood, and they differ by several dB. So the
delay is searched for with one ring, whose climb is quickest, and the full model comes last.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.climb import climb, fit_at
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.glitches import on_all_samples
from beamdsl._methods.blind.sameness import is_same
from beamdsl._methods.blind.source import Source, source_of
from beamdsl._methods.blind.taps.fitting import (
    Fitter,
    Match,
    delay_between,
    fitter_for,
    phases,
)
from beamdsl._methods.blind.taps.stack import Stack
from beamdsl._methods.blind.taps.symbols import rebuilt
from beamdsl._statistics import (
    Density,
    Gate,
    density_of,
    gate_from,
    gate_of,
    joined,
    runs,
    weights_cost,
)

_FIRST_STEPS, _TRIAL_STEPS, _LAST_STEPS = 60, 6, 100  # Of least-squares CMA.
_MOST_ROUNDS = 3  # Of finding the gate anew, and of moving to another delay.
_WORTH_ANOTHER_MOVE = 0.98  # The error fell by 0.1 dB.
_LONGEST_FADE = 200  # Samples: 25 like bits in a row, at 8 samples each.
_AS_GOOD = 2  # Errors within 3 dB. Among those delays, a gain constraint has its choice.
_INDEPENDENT = 0.2  # Neighbouring samples that correlate less (−14 dB) are separate symbols.


def merit_of(source: Source) -> float:
    """The log-likelihood against Gaussian noise, less the cost of the density and the weights."""
    weights = int(np.count_nonzero(source.weights))
    return source.density.merit - weights_cost(weights, source.output.size)


def equalised(stack: Stack, seed: Source, may_stay: bool = True) -> Source:
    """The source that `seed` hears, through all of the taps and at its best delay.

    In a short record the other taps may fit only noise. The result is then the seed itself, if it
    `may_stay`.
    """
    fitter, match, source = _first_match(stack, seed)
    if source.stands_out:
        match = _at_best_delay(stack, fitter, match)
        source = _as_source(stack, fitter, match, seed)
        if better := rebuilt(fitter, match):
            match = _preferred(stack, fitter, fitter.at_best_delays(better.target, match.profile))
            return _with_known_symbols(stack, fitter, match, source)
        source = _under_full_model(stack, fitter, match, source)
    return seed if may_stay and seed.is_wanted and merit_of(seed) > merit_of(source) else source


def refitted_in_place(stack: Stack, seed: Source) -> tuple[Source, bool]:
    """The source that `seed` hears, at the same delay; and whether it was fitted to its symbols.

    Weights that are fitted to symbols move to another delay only if that is far better.
    """
    fitter, match, source = _first_match(stack, seed)
    if not source.stands_out:
        return source, False
    if (better := rebuilt(fitter, match)) is None:
        return _under_full_model(stack, fitter, match, source), False
    delay = delay_between(better.target, seed.output, stack.reach)
    same = fitter.at_delay(better.target, match.profile, delay)
    best = _preferred(stack, fitter, fitter.at_best_delays(better.target, match.profile))
    match = same if same.error <= _AS_GOOD * best.error else best
    return _with_known_symbols(stack, fitter, match, source), True


def has_independent_samples(source: Source) -> bool:
    """As the model assumes. Otherwise taps could raise the likelihood by reshaping the pulses."""
    return likeness(source.output[1:], source.output[:-1]) < _INDEPENDENT


def density_for_taps(source: Source) -> Density:
    """The density under which taps may climb: one ring and any phase, if it is oversampled."""
    if has_independent_samples(source):
        return source.density
    return density_of(source.output, source.gate, most_rings=1, phase=False)


def _under_full_model(stack: Stack, fitter: Fitter, match: Match, source: Source) -> Source:
    """Least-squares CMA has reached the maximum for one ring. A richer density has its own."""
    density = density_for_taps(source)
    if not match.profile.all() or (len(density.rings) == 1 and density.line is None):
        return source
    counted = fitter.white.samples.compress(fitter.scale > 0, axis=1)
    fit = climb(counted, match.coordinates, density=density)
    return _as_source(stack, fitter, match._replace(coordinates=fit.coordinates), source)


def _as_source(stack: Stack, fitter: Fitter, match: Match, seed: Source) -> Source:
    """The match as a source. Its convex step stays in the space in which the `seed` was found."""
    heard = stack.heard
    output = (fitter.weights(match).conj() @ stack.samples)[heard]
    gate = match.profile[heard] > 0
    fit = fit_at(output[None], np.ones(1, complex), None if gate.all() else gate)
    source = source_of(fitter.white, fit._replace(coordinates=match.coordinates), stack.envelope)
    source = on_all_samples(source, stack.given, None if heard.all() else heard)
    # What is left of the echoes counts as noise, though the noise floor does not show it.
    noise_share = min(max(source.noise_share, source.density.noise_power), 1.0)
    return source._replace(basis=seed.basis, noise_share=noise_share)


def _with_known_symbols(stack: Stack, fitter: Fitter, match: Match, steady: Source) -> Source:
    source = _as_source(stack, fitter, match, steady)
    evidence = max(source.evidence, steady.evidence)
    return source._replace(evidence=evidence, is_wanted=True, noise_share=match.error)


def _first_match(stack: Stack, seed: Source) -> tuple[Fitter, Match, Source]:
    """An echo makes FM fade as its frequency moves, so the seed's gaps may be no pauses."""
    count, gates = seed.output.size, []
    has_gaps = seed.gate is not None and seed.output[~seed.gate].any()
    if seed.gate is not None and has_gaps and (seed.gate & stack.heard).any():
        filled = gate_from(joined(runs(seed.gate), _LONGEST_FADE), count)
        is_new = not filled.all() and not np.array_equal(filled, seed.gate)
        gates = [seed.gate, filled] if is_new else [seed.gate]
    tries: list[tuple[Fitter, Match, Source]] = []
    for gate in [*gates, np.ones(count, bool)]:
        fitter, match = _gated_match(stack, seed.output, gate)
        source = _as_source(stack, fitter, match, seed)
        if not tries or is_same(seed.gated(), [source.gated()]):
            tries.append((fitter, match, source))
    return max(tries, key=lambda each: merit_of(each[2]))


def _gated_match(stack: Stack, output: Complex, rough: Gate) -> tuple[Fitter, Match]:
    """The weights and the gate, fitted in turn, since echoes blur the `rough` gate's edges."""
    gate, heard = rough, np.flatnonzero(stack.heard)
    for _ in range(_MOST_ROUNDS):
        profile = _profile(output, gate)
        fitter = fitter_for(stack, profile)
        match = fitter.steadied(fitter.towards(output * gate, profile), _FIRST_STEPS)
        output = fitter.weights(match).conj() @ stack.samples
        earlier, gate = gate, np.ones(gate.size, bool)
        if (found := gate_of(output[heard])) is not None:
            # A lost sample is no pause, so it takes the state of the next one that was heard.
            gate = found[np.searchsorted(heard[:-1], np.arange(gate.size))]
        for start, stop in runs(gate):
            gate[start:stop] = rough[start:stop].any()  # The others are talkers that leak in.
        if not (gate * fitter.scale).any() or (gate.all() and earlier.all()):
            return fitter, match
        if np.count_nonzero(gate != earlier) < stack.reach * len(runs(gate)):
            break  # The fitter allows for so small a change.
    return fitter, fitter.steadied(match._replace(profile=_profile(output, gate)), _FIRST_STEPS)


def _profile(output: Complex, gate: Gate) -> Real:
    """The gate, with each burst at its own level."""
    profile, bursts = gate.astype(float), runs(gate)
    if len(bursts) > 1:
        for start, stop in bursts:
            heard = output[start:stop][output[start:stop] != 0]  # A lost sample's output is 0.
            profile[start:stop] = np.abs(heard).mean() if heard.size else 1.0
    return profile / profile.max()


def _at_best_delay(stack: Stack, fitter: Fitter, match: Match) -> Match:
    for _ in range(_MOST_ROUNDS):
        target = phases(fitter.output(match)) * match.profile
        tries = fitter.at_best_delays(target, match.profile)
        best = _preferred(stack, fitter, [fitter.steadied(each, _TRIAL_STEPS) for each in tries])
        has_moved = abs(np.vdot(best.coordinates, match.coordinates)) ** 2 < 1 - match.error
        earlier, match = match, fitter.steadied(best, _LAST_STEPS)
        if not has_moved or match.error > _WORTH_ANOTHER_MOVE * earlier.error:
            break
    return match


def _preferred(stack: Stack, fitter: Fitter, matches: list[Match]) -> Match:
    """The best; or with a gain to meet, the good one that takes the source in by that gain."""
    best, wanted = min(matches, key=lambda match: match.error), stack.wanted
    if wanted is None:
        return best
    good = (match for match in matches if match.error <= _AS_GOOD * best.error)
    return max(good, key=lambda match: abs(np.vdot(wanted, fitter.weights(match))))
