"""Rebuild PSK with root-raised-cosine pulses, whose modulus is constant only at the symbols."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.taps.fitting import MOST_ERROR, Fitter, Match, Rebuilt, phases, signs
from beamdsl._methods.blind.taps.lines import following_phase, highest_peak
from beamdsl._statistics import Clock, carrier_at, clock_of

_LEAST_RIPPLE = 0.005  # Taps smooth a pulse of rolloff 0.5 to a dispersion of 0.01, and no lower.
_SHARED_RIPPLE = 0.3  # −10 dB. GMSK has a clock too, but its envelope does not follow any pulses.
_SLICES = 20  # Of the excess bandwidth, on each side. The rolloff is then found to about 0.02.
_TAPERED = 0.2  # Of the record, so that the band does not leak beyond its edge.
_CHANCE = 4  # Over a slice's bins, an SNR that noise alone gives about once in a hundred.
_SIDELOBES = 1e-3  # Of the best slice's SNR. A transmitter's truncated pulse leaks less.
_FRACTIONS = np.linspace(-0.5, 0.5, 9)  # Of a sample: the delays that are tried.
_WHOLE = 2  # Symbols each way, which hold 99% of a pulse's energy.
_OUT_OF_BAND = 1e-9  # Of the power. The matched filter leaves nothing to fit in such dimensions.
_STEPS = 12  # Of least-squares CMA on the symbols, which halves its error at each.


def as_shaped(fitter: Fitter, match: Match, carrier: Complex, is_real: bool) -> Rebuilt | None:
    """If the output has a symbol clock. `carrier` is rough, unless `is_real`."""
    if match.error < _LEAST_RIPPLE:
        return None
    if (clock := clock_of(fitter.output(match))) is None:
        return None
    on, decide = match.profile * fitter.scale > 0, signs if is_real else phases
    period, instants = clock.period, clock.instants(on.size)
    nearby = np.interp(instants, np.arange(on.size), match.profile)
    reach = _WHOLE * period
    before, after = (
        np.interp(instants + t, np.arange(on.size), on.cumsum()) for t in (-reach, reach)
    )
    whole = after - before > 2 * reach - 0.5

    def centred(carrier: Complex) -> tuple[Complex, Complex]:
        return carrier, fitter.white.samples * (on * carrier.conj())

    def attempt(
        tuned: tuple[Complex, Complex], rolloff: float, start: Match
    ) -> tuple[Rebuilt, Complex]:
        (carrier, samples), pulses = tuned, clock._replace(rolloff=rolloff)
        matched = pulses.matched(samples, instants).T
        gram = matched[whole].T @ matched[whole].conj()
        inverse = np.linalg.pinv(gram, _OUT_OF_BAND, hermitian=True)
        weights = start.coordinates
        for _ in range(_STEPS):
            symbols = decide(matched @ weights.conj()) * nearby * whole
            weights = inverse @ (matched.T @ symbols.conj())
        # The symbols beside the edges, which the fit leaves out, are read from all the samples.
        everything = fitter.output(start._replace(coordinates=weights)) * carrier.conj()
        read = decide(pulses.matched(everything[None], instants)[0]) * nearby
        target = carrier * (match.profile > 0) * pulses.waves(read, instants, on.size)[0]
        return Rebuilt(target, fitter.towards(target, match.profile)), symbols

    rough, symbols = attempt(centred(carrier), clock.rolloff, match)
    ripples = np.abs([fitter.output(match), rough.target])[:, on] / match.profile[on]
    shared = likeness(*(ripples - ripples.mean(axis=1, keepdims=True)))
    if rough.match.error > MOST_ERROR or shared < _SHARED_RIPPLE:
        return None
    if is_real:
        tunings = [centred(following_phase(carrier, fitter.output(rough.match)))]
    else:  # Echoes tilt the spectrum, so its centre gave only a rough carrier.
        rates = _turning_rates(phases(symbols))
        tunings = [centred(carrier * carrier_at(rate / period, on.size)) for rate in rates]
    # A narrow pulse could be cut from a wide one at either carrier.
    tries = [(attempt(tuned, 1.0, rough.match)[0], tuned) for tuned in tunings]
    widest, tuned = min(tries, key=lambda each: each[0].match.error)
    to_centre = on * tuned[0].conj()
    rolloff = _rolloff(fitter.output(widest.match) * to_centre, widest.target * to_centre, clock)
    return _retimed(fitter, attempt(tuned, rolloff, widest.match)[0])


def _retimed(fitter: Fitter, found: Rebuilt) -> Rebuilt:
    """The steadiest output tends to fall between two samples, which costs a few taps dearly."""
    profile, frequencies = found.match.profile, np.fft.fftfreq(found.target.size)
    turns = np.exp(-2j * np.pi * np.outer(_FRACTIONS, frequencies))
    targets = np.fft.ifft(np.fft.fft(found.target) * turns) * (profile > 0)
    tries = [Rebuilt(target, fitter.towards(target, profile)) for target in targets]
    return min(tries, key=lambda each: each.match.error)


def _rolloff(output: Complex, widest: Complex, clock: Clock) -> float:
    """From how far out the `output` is coherent with its symbols, given in the `widest` pulses.

    Taps can reshape a pulse within its band, so only the band's edge tells which was sent.
    """
    period = clock.period
    from_an_end = 1 - np.abs(np.linspace(-1, 1, output.size))
    taper = np.sin(np.pi / 2 * np.minimum(from_an_end / _TAPERED, 1)) ** 2  # Tukey's window.
    heard, sent = np.fft.fft(np.array([output, widest]) * taper)
    frequencies = np.fft.fftfreq(output.size) * period
    slices = np.floor((2 * np.abs(frequencies) - 1) * _SLICES)
    sides = [[(slices == k) & (side * frequencies > 0) for k in range(_SLICES)] for side in (-1, 1)]
    shares = np.array([[likeness(heard[at], sent[at]) ** 2 for at in side] for side in sides])
    snrs = np.mean(shares / (1 - shares + _OUT_OF_BAND), axis=0)
    bins = np.count_nonzero(output) / period / (2 * _SLICES)
    least = max(1, _CHANCE / bins, _SIDELOBES * snrs.max())
    count = int(np.append(snrs > least, False).argmin())
    if count < 2:
        return clock.rolloff
    # The spectrum falls linearly to its edge, so the power beyond a point is a cube.
    ratio = min((snrs[count - 1] / snrs[count - 2 : count].sum()) ** (1 / 3), 0.5)
    return (count - 1 + ratio / (1 - ratio)) / _SLICES


def _turning_rates(symbols: Complex) -> list[float]:
    """In cycles a symbol: the two least that the symbols' phases allow."""
    for order in (4, 8):
        if (line := highest_peak(symbols**order)).is_significant:
            alias = line.frequency - math.copysign(1, line.frequency)
            return [line.frequency / order, alias / order]
    return [0.0]
