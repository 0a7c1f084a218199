"""What `blind` and `separate` warn of."""

from collections.abc import Iterator

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, NoConstantModulus
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.envelope import MOST_DISPERSION, STEADIER_THAN_QAM
from beamdsl._methods.blind.waveform import independent_samples
from beamdsl._program.program import Program

_NEARLY_NULLED = 10 ** (-30 / 20)  # Below any sidelobe that a pointing error could reach.
_STILL_THE_SOURCE = 0.7  # The correlation at which half of the output's power is something else.


def doubts_about(
    program: Program, array: SensorArray | None, source: Candidate, weights: Complex
) -> Iterator[BeamWarning]:
    """`weights` are the source's, within the constraints."""
    if not source.is_constant_modulus:
        yield no_source(source)
    elif program.is_bounded():
        # Constraints can be met to the letter by weights that nobody wanted.
        bounded = source._replace(output=weights.conj() @ program.samples)
        kept = likeness(bounded.while_on(), source.while_on())
        if kept < _STILL_THE_SOURCE:
            yield NoConstantModulus(
                f"The bounds leave little of the source: the output's correlation with it is "
                f"{kept:.2g}. Ease them, so that it can be heard and the interferers nulled."
            )
    elif array is not None and program.look is not None:
        heard = likeness(weights, program.samples @ source.gated().conj())
        look = array.steering(*program.look).repeat(program.taps or 1)  # Only one tap hears it.
        if likeness(weights, look) < _NEARLY_NULLED * heard:
            yield BeamWarning(
                f"No constant-modulus source was found near {program.look[0]:g}°. The one that was "
                "taken comes from elsewhere, and has over 30 dB more gain than the look direction. "
                "Use separate(x, array) to see where the sources are."
            )


def no_source(best: Candidate) -> BeamWarning:
    """Say what the best output is instead, and what would help."""
    output = best.while_on()
    is_steady = best.dispersion < MOST_DISPERSION
    if is_steady and (best.dispersion < STEADIER_THAN_QAM or not best.stands_out):
        why = (
            f"which fitting noise over {output.size:,} samples can also give. The weights may be "
            "right, but it takes a longer record to tell."
        )
        if independent_samples(output) < output.size / 2:
            why = (
                "but it changes so slowly that narrowband noise can give the same in "
                f"{output.size:,} samples. It takes a longer record to tell."
            )
    elif is_steady:
        why = (
            "like QAM or another signal whose amplitude varies. If that is the signal you "
            "want, use MVDR with its direction."
        )
    elif best.active[0, 1] - best.active[0, 0] < best.output.size:
        start, stop = best.active[0]
        why = (
            f"and comes in bursts (the first is samples {start:,} to {stop:,}), which may be noise "
            "or OFDM. If they are a weak signal, cut out its band with select_band (--band)."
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
