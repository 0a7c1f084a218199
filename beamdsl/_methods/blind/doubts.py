"""What `blind` and `separate` warn of."""

from collections.abc import Iterator

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import BeamWarning, NoConstantModulus
from beamdsl._methods.blind.candidate import Candidate
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.search import candidates
from beamdsl._methods.blind.taps import advice
from beamdsl._program.program import Program

_NEARLY_NULLED = 10 ** (-30 / 20)  # Below any sidelobe that a pointing error could reach.
_STILL_THE_SOURCE = 0.7  # The correlation at which half of the output's power is something else.


def doubts_about(
    program: Program, array: SensorArray | None, source: Candidate, weights: Complex
) -> Iterator[BeamWarning]:
    """`weights` are the source's, within the constraints."""
    if hint := advice(program, source, candidates):
        yield hint
    elif not source.is_constant_modulus:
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
    return NoConstantModulus(
        "No constant-modulus signal stands out in these samples. The best output has dispersion "
        f"{best.dispersion:.2g} (0 is constant; noise gives 0.27), which QAM, or fitting noise "
        f"over {best.while_on().size:,} samples, can also give. If the signal is there, it needs "
        "more samples or more SNR."
    )
