"""`blind()`: the model that needs no tuning."""

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, NoConstantModulus, warn
from beamdsl._methods.blind.bounded import within_bounds
from beamdsl._methods.blind.direction import likeness
from beamdsl._methods.blind.envelope import is_constant_modulus, tempered
from beamdsl._methods.blind.extraction import UNIT_MODULUS, best_candidate
from beamdsl._methods.blind.selection import selected
from beamdsl._methods.blind.sources import Extracted, each_source
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._model.model import Model
from beamdsl._program.program import Answer, Program
from beamdsl._solvers.choice import Settings
from beamdsl._specs.objectives import ConstantModulus

_NEARLY_NULLED = 10 ** (-30 / 20)
_STILL_THE_SOURCE = 0.7


class BlindModel(Model):
    """The modulus misfit alone, in the whitened signal subspace, and then a local refinement.

    A solution's `objective`, `gap`, `status` and `lifted` are those of the convex step. Gain
    constraints stay out of that step: they choose the source, and then scale its weights.
    """

    def _convex_program(self, program: Program, array: SensorArray | None) -> Program:
        chosen = self._chosen(program, array, Settings(), None)
        return Program(program.samples, UNIT_MODULUS, program.penalty, chosen.convex_basis)

    def _with_added_constraints(self, program: Program, extended: Program) -> Program:
        warn(
            "The constraints added to the problem bind blind()'s convex step, but not the weights "
            "refined from it. To bind those, use blind().subject_to(PicosConstraint(...))."
        )
        return program

    def _solve(
        self, program: Program, array: SensorArray | None, settings: Settings, start: Complex | None
    ) -> tuple[Answer, Complex]:
        chosen = self._chosen(program, array, settings, start)
        weights = constrained(program, chosen.weights, settings)
        if chosen.is_constant_modulus:
            _warn_of_conflict(program, array, chosen, weights)
        else:
            warn_of_no_source(chosen.output)
        return chosen.answer, weights

    def _weights(
        self, program: Program, convex: Program, answer: Answer, settings: Settings
    ) -> Complex:
        """From a convex step that the user has solved."""
        white = whiten(program.samples, convex.basis)
        found = best_candidate(white, white.inverse @ answer.factor)
        if not is_constant_modulus(white, found):
            warn_of_no_source(found.output(white))
        return constrained(program, tempered(white, found).weights(white), settings)

    def _judge(self, *_: object) -> None:
        """Done on the way, where the dimensions that were searched are known."""

    def _chosen(
        self, program: Program, array: SensorArray | None, settings: Settings, start: Complex | None
    ) -> Extracted:
        return selected(
            program, array, each_source(program.samples, whitened(program), settings, start)
        )

    def _head(self) -> str:
        return "blind()"

    def __str__(self) -> str:
        return (
            f"{super().__str__()}\n"
            "            W lies in the estimated signal subspace\n"
            "then        refine W's leading eigenvectors by least-squares CMA, and keep the best"
        )


def whitened(program: Program) -> Whitened:
    white = whiten(program.samples, program.basis)
    if not white.signals:
        raise InputError("The constraints null all of the samples. Remove one of them.")
    return white


def constrained(program: Program, weights: Complex, settings: Settings) -> Complex:
    """A source's weights, scaled to the gains and moved within the bounds."""
    if program.anchored:
        assert program.basis is not None
        if likeness(weights, program.basis[:, -1]) < 1e-7:
            raise InfeasibleError(
                "The weights that extract the source have a null where a gain is asked for. "
                "Point LookDirection at the constant-modulus source, or leave it out."
            )
        weights = weights / program.gain(weights)
    return within_bounds(program, weights, settings)


def _warn_of_conflict(
    program: Program, array: SensorArray | None, source: Extracted, weights: Complex
) -> None:
    """Constraints can be met to the letter by weights that nobody wanted."""
    if program.bounds or program.extensions:
        kept = likeness(weights.conj() @ program.samples, source.output)
        if kept < _STILL_THE_SOURCE:
            warn(
                f"The bounds leave little of the source: the output's correlation with it is "
                f"{kept:.2g}. Ease them, so that it can be heard and the interferers nulled.",
                NoConstantModulus,
            )
    elif array is not None and program.look is not None:
        heard = likeness(weights, program.samples @ source.output.conj())
        if likeness(weights, array.steering(*program.look)) < _NEARLY_NULLED * heard:
            warn(
                f"No constant-modulus source was found near {program.look[0]:g}°. The one that was "
                "taken comes from elsewhere, and has over 30 dB more gain than the look direction. "
                "Use separate(x, array) to see where the sources are."
            )


def warn_of_no_source(output: Complex) -> None:
    envelope = np.abs(output)
    warn(
        "No constant-modulus signal stands out in these samples. The best output has dispersion "
        f"{envelope.var() / envelope.mean() ** 2:.2g} (0 is constant; noise gives 0.27), which "
        f"QAM, or fitting noise over {output.size:,} samples, can also give. If the signal is "
        "there, it needs more samples or more SNR.",
        NoConstantModulus,
    )


def blind() -> BlindModel:
    """The recommended model: near the optimal SINR at any data scale, with nothing to tune.

    It extracts the constant-modulus source with the cleanest envelope or, given a
    `LookDirection`, the one nearest to it.
    """
    return BlindModel(ConstantModulus())
