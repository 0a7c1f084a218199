"""What `blind` and `separate` warn of."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, NoConstantModulus
from beamdsl._faults import mismatch_warnings
from beamdsl._methods.blind.climb import across
from beamdsl._methods.blind.direction import (
    angle_between,
    best_match,
    fitted_signatures,
    likeness,
    locate,
)
from beamdsl._methods.blind.source import CLEAN, Envelope, Source
from beamdsl._methods.blind.taps import advice, strongest_paths
from beamdsl._program.covariance import count_signals, spectrum
from beamdsl._program.problem import Problem
from beamdsl._program.program import squared_norms
from beamdsl._runtime.lapack import squared_length
from beamdsl._samples import sample_matrix
from beamdsl._statistics import memory

_NEARLY_NULLED = 10 ** (-30 / 20)  # Below any sidelobe that a pointing error could reach.
_MAIN_LOBE = 10 ** (-6 / 20)
_WORST_POINTING = 30  # Degrees.
_HALF_POWER = 10 ** (-3 / 20)
_WEAKEST_RIVAL = 0.05  # An SINR of −13 dB, which a strong signal in a sidelobe could also give.
_DEVIATIONS = 2.5  # Of Capon's estimate. Noise alone passes it once in 100 records.
_STILL_THE_SOURCE = 0.7  # The correlation at which half of the output's power is something else.
_COHERENT, _TELLING = 5, 40  # Times the squared coherence that chance gives.
_REAL = 0.5  # A real signal correlates with its conjugate by 1, and a circular one by 0.
_QUIET = 0.2  # Of the power in bursts. Stationary noise is not so quiet between its peaks.
_STEADY = 0.21  # The dispersion of a constant modulus at an SINR of 1 dB.


def doubts_about(
    program: Problem, array: SensorArray | None, source: Source, weights: Complex
) -> Iterator[BeamWarning]:
    """`weights` are the source's, within the constraints."""
    if not source.is_wanted:
        yield no_source(source)
        return
    if array is not None and program.look is not None:
        yield from _look_doubts(program, array, source)
    if program.is_bounded():
        # Constraints can be met to the letter by weights that nobody wanted.
        bounded = source._replace(output=weights.conj() @ program.samples)
        kept = likeness(bounded.while_on(), source.while_on())
        if kept < _STILL_THE_SOURCE:
            yield NoConstantModulus(
                f"The bounds leave little of the source: the output's correlation with it is "
                f"{kept:.2g}. Ease them, so that it can be heard and the interferers nulled."
            )


def _look_doubts(program: Problem, array: SensorArray, source: Source) -> Iterator[BeamWarning]:
    """The nearest source may be an interferer, if the wanted one is too weak to find."""
    assert program.look is not None
    look = array.steering(*program.look)
    heard = likeness(source.weights, program.samples @ source.gated().conj())
    gain = likeness(source.weights, look.repeat(program.taps or 1)) / heard
    if gain > _HALF_POWER:
        return
    samples, outputs = strongest_paths(program, source.gated()[None])
    signatures, left = fitted_signatures(samples, outputs)
    (direction,) = locate(signatures, left, array)
    is_outside = likeness(array.steering(*direction), look) < _MAIN_LOBE
    is_far = is_outside and angle_between(best_match(array, look), direction) > _WORST_POINTING
    # With taps, the source's own echoes may come from the look direction.
    has_rival = (is_outside or not program.taps) and _has_rival(samples, signatures[0], look)
    if gain < _NEARLY_NULLED or is_far or has_rival:
        yield BeamWarning(
            f"No constant-modulus source was found near {program.look[0]:g}°. The one that was "
            f"taken comes from {direction[0]:.0f}°, and may be an interferer. If the signal that "
            "you want is too weak to find blindly, use MVDR with its direction and some loading. "
            "separate(x, array) shows where the sources are."
        )


def _has_rival(samples: Complex, signature: Complex, look: Complex) -> bool:
    """Whether Capon's estimate shows a signal in the look direction, with this signature nulled."""
    sensors, count = samples.shape
    if sensors < 3:  # There is no noise floor to compare it with.
        return False
    powers, axes = spectrum(samples, across(signature))
    powers = powers + 1e-12 * powers[0] + 1e-300
    floor = powers[min(count_signals(powers, count), sensors - 2) :].mean()
    shares = np.abs(look.conj() @ axes) ** 2
    # An inverse sample covariance is too large by this factor, by Reed, Mallett and Brennan.
    bias = count / max(count - sensors + 2, 1)
    sinr = bias * shares.sum() / (shares @ (floor / powers) + 1e-300) - 1
    return bool(sinr > _WEAKEST_RIVAL + _DEVIATIONS / count**0.5)


def with_causes(
    doubts: Sequence[BeamWarning],
    x: Any,
    program: Problem,
    source: Source,
    envelope: Envelope,
    *,
    advise: bool = True,
) -> tuple[BeamWarning, ...]:
    """The doubts, led by their cause if that lies in the channels or in delays that need taps."""
    is_doubtful = not source.is_wanted
    faults = []
    if is_doubtful or not _is_heard_by_all(program.samples, source):
        faults = mismatch_warnings(
            sample_matrix(x), is_doubtful=is_doubtful, has_taps=bool(program.taps), x=x
        )
    if faults:
        return *map(BeamWarning, faults), *doubts
    if advise and (hint := advice(program, source, envelope)):
        # With no source, it comes in place of the first doubt, which says only that.
        return hint, *(doubts if source.is_wanted else doubts[1:])
    return tuple(doubts)


def _is_heard_by_all(samples: Complex, source: Source) -> bool:
    """Whether every channel is plainly coherent with the source, and so with the other channels."""
    output, line = source.output, source.density.line
    # With I and Q swapped, all channels hear a signal's real part; and off tune, its beats.
    if source.gate is not None:
        return False
    has_two_phases = line is not None and line.order == 2
    if has_two_phases and (source.dispersion > CLEAN or likeness(output, output.conj()) > _REAL):
        return False
    shared = np.abs(samples.dot(output.conj())) ** 2 / squared_length(output)
    coherences = (shared / (squared_norms(samples.T) + 1e-300)).tolist()
    if max(coherences) * output.size < _TELLING:  # The samples are too few to show a mismatch.
        return source.dispersion < CLEAN
    return min(coherences) > max(max(coherences) / 8, _COHERENT / output.size)


def no_source(best: Source) -> BeamWarning:
    """Say what the best output is instead, and what would help."""
    output = best.while_on()
    start, stop = best.active[0]
    if best.stands_out:
        why = (
            "like QAM or another signal whose amplitude varies. If that is the signal you want, "
            'use blind(envelope="any"), or MVDR with its direction.'
        )
    elif stop - start < best.output.size and 0 < best.density.off_power < _QUIET:
        why = (
            f"and comes in bursts (the first is samples {start:,} to {stop:,}), which may be noise "
            "or OFDM. If they are a weak signal, cut out its band with select_band (--band)."
        )
    elif best.dispersion < _STEADY and memory(output) > 2:
        why = (
            "but it changes so slowly that narrowband noise can give the same in "
            f"{output.size:,} samples. It takes a longer record to tell."
        )
    elif best.dispersion < _STEADY:
        why = (
            f"which fitting noise over {output.size:,} samples can also give. The weights may be "
            "right, but it takes a longer record to tell."
        )
    else:
        why = (
            "and is like noise. If the signal fills only part of the band, find it with survey and "
            "cut it out with select_band (from the shell, beamdsl survey and --band). Otherwise it "
            "needs more SNR or more sensors."
        )
    return NoConstantModulus(
        "No constant-modulus signal stands out in these samples. The best output has dispersion "
        f"{best.dispersion:.2g} (0 is constant; noise gives 0.27), {why}"
    )
