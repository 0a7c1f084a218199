"""A fitted beam as a source: whether it stands out, and whether its modulus is constant."""

import math
from typing import Literal, NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._methods.blind.climb import Fit
from beamdsl._methods.blind.whitening import Whitened
from beamdsl._model.beam import dispersion_of
from beamdsl._program.program import Answer
from beamdsl._runtime.lapack import squared_length
from beamdsl._statistics import Density, Gate, Runs, evidence, packets, runs

Envelope = Literal["constant", "any"]

CLEAN = 0.04  # The dispersion of a constant modulus at an SINR of 11 dB.
# The most kurtosis, mean|s|⁴, that a signal s of unit power may have and count as constant in
# modulus. Each limit lies between a PSK's and that of the like QAM. Square pulses: 1 and 1.32.
# Shaped pulses with a roll-off of 0.1 or more: 1.28 and 1.48. Shaped BPSK has up to 1.57,
# and 4-PAM has 1.64.
_SQUARE_LIMIT, _SHAPED_LIMIT, _SHAPED_BPSK_LIMIT = 1.22, 1.37, 1.6
_SURE_NATS = 10.0  # A source with less evidence may be chance, and so is chosen last.
_STRETCH = 512  # Samples. The kurtosis is measured over so many, so that slow fading is no ripple.
_FLOOR_DIMENSIONS = 2  # It takes this many equal eigenvalues to show a noise floor.


class Source(NamedTuple):
    """A beam that the search found, and the verdicts on it."""

    weights: Complex
    output: Complex  # Of unit power while on. It is 0 at samples that were left out of the fit.
    gate: Gate | None  # The samples in which it is on, glitches apart; `None` for all.
    active: Runs  # The start and stop of each burst.
    evidence: float
    is_wanted: bool  # Whether it stands out, and has the envelope that was asked for.
    dispersion: float  # While on.
    noise_share: float  # Of the output's power while on.
    density: Density
    basis: Complex | None = None  # Whitening weights, which span the space of its convex step.
    answer: Answer | None = None  # To its convex step in that space, if that has been solved.
    pause_level: float = 0.0  # Of a keyed carrier: the envelope that parts pulses from pauses.
    nulls_bursts: bool = False  # More deeply than the covariance of all the samples would.

    @property
    def stands_out(self) -> bool:
        return self.evidence > 0

    @property
    def is_sure(self) -> bool:
        return self.is_wanted and self.evidence > _SURE_NATS

    def gated(self) -> Complex:
        """The output, with zeros where the source is off."""
        return self.output if self.gate is None else self.output * self.gate

    def while_on(self) -> Complex:
        return self.output if self.gate is None else self.output[self.gate]


def source_of(white: Whitened, fit: Fit, envelope: Envelope = "constant") -> Source:
    size, count = fit.coordinates.size, fit.output.size
    nats = evidence(fit.output, size, fit.gate, fit.density)
    gate = fit.gate
    if level := _pause_level(fit.output if gate is None else fit.output[gate], fit.density):
        gate = (np.abs(fit.output) > level) & (True if gate is None else gate)
    on = fit.output if gate is None else fit.output[gate]
    scale = 1 / math.sqrt(squared_length(on) / on.size + 1e-300)
    on, output = on * scale, fit.output * scale
    noise = _noise_share(white, fit, scale)
    dispersion = dispersion_of(on)
    is_wanted = nats > 0 and (
        envelope == "any" or dispersion < CLEAN or _is_constant(on, noise, fit, gate)
    )
    return Source(
        weights=white.basis[:, :size].dot(fit.coordinates * scale),
        output=output,
        gate=gate,
        active=np.array([[0, count]]) if gate is None else packets(runs(gate), output, level > 0),
        evidence=nats,
        is_wanted=is_wanted,
        dispersion=dispersion,
        noise_share=noise,
        density=fit.density,
        basis=white.basis[:, :size],
        pause_level=level * scale,
    )


def _pause_level(on: Complex, density: Density) -> float:
    """The envelope under which a keyed carrier is between pulses; 0 if the output is not keyed.

    Keying that is too quick for the segmenter shows as a ring at the origin, with a gap around it.
    """
    if len(density.rings) == 1:
        return 0.0
    if _has_two_phases(density) and _correlation(on, 4) < _correlation(np.abs(on), 4) / 2:
        return 0.0  # It is no carrier, but BPSK, which passes through 0 between its symbols.
    powers = on.real**2 + on.imag**2
    top = float(powers @ powers / powers.sum())  # The power of a pulse.
    inner, middle, outer = (np.count_nonzero(powers < top * each**2) for each in (0.3, 0.4, 0.7))
    return math.sqrt(top) / 2 if inner > 2 * (outer - middle) + math.sqrt(on.size) else 0.0


def _noise_share(white: Whitened, fit: Fit, scale: float) -> float:
    """The least of three estimates, each of which may be too high.

    The rings' variance may hold the signal's own ripple, the power while off may hold other
    talkers, and the weakest eigenvalues are a noise floor only if there are several of them.
    """
    on = fit.output if fit.gate is None else fit.output[fit.gate]
    density, level = fit.density, scale**2 * squared_length(on) / on.size
    noise = level * min(density.noise_power, density.off_power or math.inf)
    return float(min(noise, scale**2 * _floor_share(white, fit.coordinates), 1.0))


def _floor_share(white: Whitened, coordinates: Complex) -> float:
    """The share of a beam's output that the noise floor gives; infinite if no floor shows."""
    floor = white.powers[white.signals :].tolist()
    if len(floor) < _FLOOR_DIMENSIONS:
        return math.inf
    gain = np.vdot(coordinates, coordinates / white.powers[: coordinates.size])
    return float(gain.real) * sum(floor) / len(floor)


def _kurtosis(powers: Real, gate: Gate | None) -> float:
    """mean|y|⁴ / (mean|y|²)², with each burst and each stretch at a level of its own."""
    if gate is None and powers.size < 2 * _STRETCH:
        return float(powers.size * (powers @ powers) / powers.sum() ** 2)
    lengths = np.array([powers.size]) if gate is None else np.diff(runs(gate))[:, 0]
    firsts = (np.cumsum(lengths) - lengths)[lengths > _STRETCH // 8]
    starts = np.union1d(firsts, np.arange(0, max(powers.size - _STRETCH // 2, 1), _STRETCH))
    sums, counts = np.add.reduceat(powers, starts), np.diff(starts, append=powers.size)
    return float(powers @ powers / (sums**2 / counts).sum())


def _is_constant(on: Complex, noise: float, fit: Fit, gate: Gate | None) -> bool:
    """Whether the signal in an output of unit power is PSK or FM, and not QAM or the like."""
    # Gaussian noise takes the kurtosis towards its own, which is 2.
    own = 2 - (2 - _kurtosis(on.real**2 + on.imag**2, gate)) / max(1 - noise, 1e-3) ** 2
    if own < _SQUARE_LIMIT:
        return True
    limit = _SHAPED_LIMIT if _is_shaped(on, noise) else 0.0
    if _has_two_phases(fit.density) or (limit and _is_real(on, noise)):
        limit = _SHAPED_BPSK_LIMIT
    return own < limit + 1 / math.sqrt(on.size)  # That is about its standard error.


def _has_two_phases(density: Density) -> bool:
    return density.line is not None and density.line.order == 2


def _correlation(values: Complex, lag: int) -> float:
    return abs(np.vdot(values[:-lag], values[lag:])) / max(values.size - lag, 1)


def _is_shaped(on: Complex, noise: float) -> bool:
    """Whether the correlation falls like a parabola, as with smooth pulses, and not like a line."""
    first, second = _correlation(on, 1), _correlation(on, 2)
    signal = max(1 - noise, first)
    # At two samples a symbol the parabola is too short to see, but the second lag is a zero.
    slack = 1.5 / math.sqrt(on.size)
    is_smooth = signal - second > 2.2 * (signal - first) or second < signal / 5 + slack
    return first > 0.55 * signal - slack and is_smooth


def _is_real(on: Complex, noise: float) -> bool:
    """Whether the output is real but for its carrier. Its square then holds a tone."""
    fall = max(_correlation(on, 1) - _correlation(on, 2), 1e-4)
    symbol = math.sqrt(5 / fall)  # In samples, from the curvature of a raised cosine.
    lag = math.ceil(3 * symbol)
    return 4 * lag < on.size and _correlation(on * on, lag) > (1 - noise) ** 2 / 2
