"""The model's passes over samples and over histogram bins, compiled."""

import math
from typing import Any

import numpy as np
from scipy.special import i0e, i1e

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import inner, kernel

# An envelope r of unit RMS falls in bin BINS·r/(r + 2). Bins are 0.03 wide at r = 1, and every r
# has one. Each keeps its samples' mean and variance, so a ring may be far thinner than a bin.
BINS = 160
_EDGES = 2 * np.arange(BINS + 1) / (BINS + 1e-3 - np.arange(BINS + 1))
CENTRES = (_EDGES[:-1] + _EDGES[1:]) / 2
_AREAS = np.diff(_EDGES**2)
_LEAST_VARIANCE = 1e-12  # Samples without noise must have a finite likelihood too.

_FAR = 25.0  # Nats. A ring that is so much further from a bin than another has no part in it.
_LEVELS = 160  # Of block power, 0.5 dB apart. The top one is at +50 dB.

# Bessel functions of t, tabulated against t/(1 + t). The factor √(1 + 6t) keeps I₀e⁻ᵗ near 1.
_STEPS = 2048
_T = np.arange(_STEPS + 1) / (_STEPS + 1e-6 - np.arange(_STEPS + 1))
_I0, _I1_OVER_I0 = i0e(_T) * np.sqrt(1 + 6 * _T), i1e(_T) / i0e(_T)


@inner
def _bessel(t: float) -> tuple[float, float]:
    """I₀(t)e⁻ᵗ and I₁(t)/I₀(t)."""
    place = (_STEPS - 1e-9) * t / (1 + t)
    i = int(place)
    part = place - i
    scaled = _I0[i] + part * (_I0[i + 1] - _I0[i])
    ratio = _I1_OVER_I0[i] + part * (_I1_OVER_I0[i + 1] - _I1_OVER_I0[i])
    return scaled / math.sqrt(1 + 6 * t), ratio


@kernel
def histogram(output: Complex) -> tuple[Any, Real, float, float]:
    """Of the envelope at unit RMS: each sample's bin, and each bin's count, mean and variance.

    Then come the output's power, and the log-likelihood that the histogram itself would give to
    new samples, which no mixture can be expected to beat.
    """
    power = 1e-300
    for n in range(output.size):
        power += (output[n].real ** 2 + output[n].imag ** 2) / output.size
    places, bins = np.empty(output.size, np.uint8), np.zeros((BINS, 3))
    for n in range(output.size):
        r = math.sqrt((output[n].real ** 2 + output[n].imag ** 2) / power)
        place = int(BINS * r / (r + 2))
        places[n] = place
        bins[place, 0] += 1
        bins[place, 1] += r
        bins[place, 2] += r * r
    ceiling = 0.0
    for place in range(BINS):
        count = bins[place, 0]
        if count:
            bins[place, 1] /= count
            bins[place, 2] = max(bins[place, 2] / count - bins[place, 1] ** 2, 0.0)
            width = _EDGES[place + 1] - _EDGES[place]
            filled = math.sqrt(12 * (bins[place, 2] + _LEAST_VARIANCE)) / width if count > 8 else 1
            area = _AREAS[place] * min(2 * filled, 1.0)
            ceiling += count * math.log(count / (output.size * area)) - 0.5
    return places, bins, power, ceiling


@kernel
def fit_rings(bins: Real, rings: Real, steps: int, tie: float) -> tuple[float, Real]:
    """Expectation-maximisation of a mixture of Rice densities, in place.

    A row of `rings` is a share, a radius and a noise variance. Each variance is drawn towards the
    pooled one by `tie` imagined samples. This gives the log-likelihood, with π left out, and a
    table. For each bin the table has log p, and the a and b in −∂log p/∂y* = a·y − b·y/|y|.
    """
    size, total, likelihood = len(rings), 0.0, 0.0
    for place in range(BINS):
        total += bins[place, 0]
    parts, ratios = np.empty(size), np.empty(size)
    table = np.zeros((BINS, 3))
    for step in range(steps + 1):
        sums, likelihood = np.zeros((size, 3)), 0.0
        for place in range(BINS):
            count, r, spread = bins[place, 0], bins[place, 1], bins[place, 2]
            if not count:
                continue
            density, nearest = 0.0, 600.0
            for k in range(size):
                nearest = min(nearest, ((r - rings[k, 1]) ** 2 + spread) / rings[k, 2])
            for k in range(size):
                radius, precision = rings[k, 1], 1 / rings[k, 2]
                distance = min(((r - radius) ** 2 + spread) * precision, 600.0)
                parts[k] = ratios[k] = 0.0
                if distance < nearest + _FAR:
                    bessel, ratios[k] = _bessel(2 * r * radius * precision)
                    parts[k] = rings[k, 0] * precision * bessel * math.exp(-distance) + 1e-300
                density += parts[k]
            slope = pull = 0.0
            for k in range(size):
                posterior = parts[k] / density
                sums[k, 0] += count * posterior
                sums[k, 1] += count * posterior * r * ratios[k]
                sums[k, 2] += count * posterior * (r * r + spread)
                slope += posterior / rings[k, 2]
                pull += posterior / rings[k, 2] * rings[k, 1] * ratios[k]
            if step == steps:
                table[place, 0], table[place, 1], table[place, 2] = math.log(density), slope, pull
                likelihood += count * table[place, 0]
        if step < steps:
            pooled = 0.0
            for k in range(size):
                sums[k, 0] += 1e-9
                rings[k, 0], rings[k, 1] = sums[k, 0] / total, sums[k, 1] / sums[k, 0]
                sums[k, 2] = max(sums[k, 2] - sums[k, 0] * rings[k, 1] ** 2, 0.0)
                pooled += sums[k, 2] / total
            for k in range(size):
                variance = (sums[k, 2] + tie * pooled) / (sums[k, 0] + tie)
                # On a thin ring the hidden phase holds half of the noise, so EM goes half way.
                if rings[k, 1] ** 2 > 4 * rings[k, 2] > 4 * variance:
                    variance = max(2 * variance - rings[k, 2], variance / 8)
                rings[k, 2] = variance + _LEAST_VARIANCE
    return likelihood, table


@kernel
def chosen_rings(output: Complex, most: int, steps: int, tie: float) -> tuple[Real, float, float]:
    """The mixture of 1, 2, 4, … rings with the shortest description; its likelihood; the power."""
    _, bins, power, ceiling = histogram(output)
    kurtosis = 0.0
    for place in range(BINS):
        kurtosis += bins[place, 0] * (bins[place, 1] ** 2 + bins[place, 2]) ** 2 / output.size
    # One ring starts from the M2M4 estimate. Several start evenly spaced, up to a little beyond
    # the RMS that the output has with its pauses left out, which is √kurtosis.
    chosen = np.empty((1, 3))
    signal = math.sqrt(min(max(2 - kurtosis, 0.1), 1 - _LEAST_VARIANCE))
    chosen[0, 0], chosen[0, 1], chosen[0, 2] = 1.0, math.sqrt(signal), 1 - signal
    likelihood = fit_rings(bins, chosen, 4, tie)[0]
    price, count = 1.5 * math.log(output.size), 2  # A ring has three parameters.
    while count <= most and ceiling - price * count > likelihood - price * len(chosen):
        rings = np.empty((count, 3))
        spacing = math.sqrt(kurtosis) * (1.0 if count == 2 else 1.35) / (count - 1)
        for k in range(count):
            rings[k, 0], rings[k, 1], rings[k, 2] = (
                1 / count,
                k * spacing,
                kurtosis / (count + 1) ** 2,
            )
        reached = fit_rings(bins, rings, steps + count, tie)[0]
        if reached - price * count > likelihood - price * len(chosen):
            chosen, likelihood = rings, reached
        count *= 2
    return chosen, likelihood, power


@kernel
def ring_scores(
    output: Complex, rings: Real, steps: int, tie: float
) -> tuple[Complex, Real, float, float]:
    """Refit the `rings`; give each sample's score and precision, the likelihood and the power."""
    places, bins, power, _ = histogram(output)
    likelihood, table = fit_rings(bins, rings, steps, tie)
    scores, precisions = np.empty(output.size, np.complex128), np.empty(output.size)
    for n in range(output.size):
        scaled = math.sqrt(power * (output[n].real ** 2 + output[n].imag ** 2) + 1e-300)
        precisions[n] = table[places[n], 1] / power
        scores[n] = output[n] * (precisions[n] - table[places[n], 2] / scaled)
    return scores, precisions, likelihood, power


@kernel
def phase_powers(output: Complex, size: int) -> Complex:
    """Rows with |y|² at twice and at four times the phase of y, filled up with zeros to `size`.

    They are scaled so that a perfect line has a spectral peak of 1.
    """
    rows, total = np.zeros((2, size), np.complex128), 1e-300
    for n in range(output.size):
        total += output[n].real ** 2 + output[n].imag ** 2
    for n in range(output.size):
        squared = output[n] * output[n]
        rows[0, n] = squared * (1 / total)
        rows[1, n] = (
            rows[0, n] * squared * (1 / (output[n].real ** 2 + output[n].imag ** 2 + 1e-300))
        )
    return rows


@kernel
def peaks(spectra: Complex) -> Real:
    """For each row, the place and the size of its largest value."""
    found = np.zeros((len(spectra), 2))
    for row in range(len(spectra)):
        for place in range(spectra.shape[1]):
            power = spectra[row, place].real ** 2 + spectra[row, place].imag ** 2
            if power > found[row, 1] ** 2:
                found[row, 0], found[row, 1] = place, math.sqrt(power)
    return found


@kernel
def phase_term(output: Complex, order: int, rate: float, scores: Complex) -> tuple[float, float]:
    """A von Mises law for order·arg y − rate·n, whose concentration is proportional to |y|².

    This adds its −∂log p/∂y* to `scores`, and gives its log-likelihood against a uniform phase,
    and the rate after one step of Newton's method. Samples that are 0 do not count.
    """
    turned = np.zeros(output.size, np.complex128)
    carrier, turn = 1 + 0j, complex(math.cos(rate), -math.sin(rate))
    resultant, total, squares, middle = 0j, 1e-300, 1e-300, 0.0
    for n in range(output.size):
        power = output[n].real ** 2 + output[n].imag ** 2
        if power > 1e-100:
            unit = output[n] * output[n] * (1 / power)
            turned[n] = (unit if order == 2 else unit * unit) * carrier
            resultant += power * turned[n]
            total, squares, middle = total + power, squares + power * power, middle + power * n
        carrier *= turn
    middle /= total
    length = math.sqrt(resultant.real**2 + resultant.imag**2) + 1e-300
    back = resultant.conjugate() * (1 / length)
    concentration = total * total / squares / (2 * max(total - length, _LEAST_VARIANCE * total))
    likelihood, slope, curvature = 0.0, 0.0, 1e-300
    for n in range(output.size):
        power = output[n].real ** 2 + output[n].imag ** 2
        if power > 1e-100:
            error = turned[n] * back
            bessel, ratio = _bessel(concentration * power)
            likelihood += concentration * power * (error.real - 1) - math.log(bessel)
            scores[n] += (
                concentration * output[n] * complex(ratio - error.real, order * error.imag / 2)
            )
            slope += power * (n - middle) * error.imag
            curvature += power * (n - middle) ** 2 * abs(error.real)
    return likelihood, rate + slope / curvature


@kernel
def viterbi(ratios: Any, penalty: float) -> Any:
    """The on/off sequence that gathers most of `ratios` while on, less `penalty` for each switch.

    With two states, only the lead of one path over the other matters.
    """
    count = ratios.size
    forced = np.empty(count, np.int8)
    lead = 0.0
    for n in range(count):
        lead = min(max(lead, -penalty), penalty) + ratios[n]
        forced[n] = (lead > penalty) - (lead < -penalty)
    gate = np.empty(count, np.bool_)
    on = lead > 0
    for n in range(count - 1, -1, -1):
        if forced[n]:
            on = forced[n] > 0
        gate[n] = on
    return gate


@kernel
def best_split(output: Complex, shortest: int, ratio: int) -> tuple[float, int, float]:
    """Part blocks of Gaussian samples into quiet and loud ones, trying each length of block.

    This gives the best gain in log-likelihood, less the cost of saying which blocks are which; the
    length; and the mean power that parts them.
    """
    length, count = shortest, output.size // shortest
    powers, mean = np.zeros(count), 1e-300
    for block in range(count):
        for n in range(block * length, (block + 1) * length):
            powers[block] += (output[n].real ** 2 + output[n].imag ** 2) / length
        mean += powers[block] / count
    best, best_length, threshold = 0.0, length, 0.0
    while count > 1:
        counts, sums, total = np.zeros(_LEVELS), np.zeros(_LEVELS), 1e-300
        for block in range(count):
            level = int(min(max(20 * math.log10(powers[block] / mean + 1e-9) + 60, 0), _LEVELS - 1))
            counts[level] += 1 / count
            sums[level] += powers[block]
            total += powers[block]
        share = quiet = 0.0
        for level in range(_LEVELS):
            share, quiet = share + counts[level], quiet + sums[level] / total
            if counts[level] and share < 1 - 0.5 / count:
                low, high = quiet / share + _LEAST_VARIANCE, (1 - quiet) / (1 - share)
                gain = share * math.log(share) + (1 - share) * math.log(1 - share)
                gain -= length * (share * math.log(low) + (1 - share) * math.log(high))
                if count * gain > best:
                    best, best_length = count * gain, length
                    threshold = mean * 10 ** ((level - 59) / 20)
        length, count = length * ratio, count // ratio
        for block in range(count):
            merged = 0.0
            for k in range(block * ratio, (block + 1) * ratio):
                merged += powers[k] / ratio
            powers[block] = merged
    return best, best_length, threshold


@kernel
def correlation_times(output: Complex, most_lags: int) -> tuple[float, float]:
    """Samples for each independent one: for a test of the envelope, and for one of the phase.

    If Gaussian noise has the correlation ρ, its power has |ρ|², and the statistics that tell it
    from a ring have |ρ|⁴. Both the output and its power must show that correlation: a tone has
    only the first, and bursts at different levels only the second.
    """
    count = output.size
    ripple = np.empty(count)
    energy = spread = 1e-300
    for n in range(count):
        ripple[n] = output[n].real ** 2 + output[n].imag ** 2
        energy += ripple[n]
    for n in range(count):
        ripple[n] -= energy / count
        spread += ripple[n] ** 2
    of_envelope = of_phase = 1.0
    for lag in range(1, min(most_lags, count // 2)):
        early, late = output[: count - lag], output[lag:]
        before, after = ripple[: count - lag], ripple[lag:]
        real = imag = shared = 0.0
        for n in range(count - lag):
            real += early[n].real * late[n].real + early[n].imag * late[n].imag
            imag += early[n].real * late[n].imag - early[n].imag * late[n].real
            shared += before[n] * after[n]
        squared = (real * real + imag * imag) / (energy * energy)
        if squared < 0.05:  # Further lags would add more error than they measure.
            break
        of_envelope += 2 * min(squared, max(shared / spread, 0.0)) ** 2
        of_phase += 2 * squared
    return of_envelope, of_phase
