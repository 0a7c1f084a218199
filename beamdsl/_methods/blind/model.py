"""`blind()`: the model that needs no tuning."""

import itertools
from collections.abc import Iterator

import numpy as np

from beamdsl._arrays import SensorArray
from beamdsl._checks import Complex
from beamdsl._errors import InfeasibleError, InputError, NoConstantModulus, warn
from beamdsl._methods.blind.bounded import within_bounds
from beamdsl._methods.blind.direction import Locator, angle_between, best_match, likeness
from beamdsl._methods.blind.envelope import is_constant_modulus, tempered
from beamdsl._methods.blind.extraction import UNIT_MODULUS, best_candidate
from beamdsl._methods.blind.sources import Extracted, each_source
from beamdsl._methods.blind.whitening import Whitened, whiten
from beamdsl._model.model import Model
from beamdsl._program.program import Answer, Program
from beamdsl._solvers.choice import Settings
from beamdsl._specs.equalities import LookDirection
from beamdsl._specs.objectives import ConstantModulus

_ON_THE_LOOK_DIRECTION = 0.995
_IN_THE_MAIN_LOBE = 0.7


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
        if not chosen.is_constant_modulus:
            warn_of_no_source(chosen.output)
        return chosen.answer, constrained(program, chosen.weights, settings)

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
        sources = each_source(program.samples, whitened(program), settings, start)
        first = next(sources)
        if not program.anchored or not first.is_constant_modulus:
            return first
        looks = [c for c in self.constraints if isinstance(c, LookDirection) and c.gain]
        if array is None or not looks:
            assert program.basis is not None
            return _nearest(program.samples, None, program.basis[:, -1], first, sources)
        target = array.steering(looks[0].azimuth, looks[0].elevation)
        return _nearest(program.samples, array, target, first, sources)

    def _head(self) -> str:
        return "blind()"

    def __str__(self) -> str:
        return (
            f"{super().__str__()}\n"
            "            W lies in the estimated signal subspace\n"
            "then        refine W's leading eigenvectors by least-squares CMA, and keep the best"
        )


def _nearest(
    samples: Complex,
    array: SensorArray | None,
    target: Complex,
    first: Extracted,
    later: Iterator[Extracted],
) -> Extracted:
    """The source whose signature, or with an array whose direction, is nearest the target's."""
    if likeness(samples @ first.output.conj(), target) > _ON_THE_LOOK_DIRECTION:
        return first
    sources = [first, *itertools.takewhile(lambda source: source.is_constant_modulus, later)]
    if array is None or len(sources) == 1:
        return max(sources, key=lambda source: likeness(samples @ source.output.conj(), target))
    locator = Locator(samples, array)
    directions = [locator.locate(source.output) for source in sources]
    # Within the main lobe compare responses, which grating lobes cannot confuse. Beyond it they
    # rise and fall with the sidelobes, so compare angles.
    alike = [likeness(array.steering(*direction), target) for direction in directions]
    if max(alike) > _IN_THE_MAIN_LOBE:
        return sources[int(np.argmax(alike))]
    look = best_match(array, target)
    return sources[int(np.argmin([angle_between(look, direction) for direction in directions]))]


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
