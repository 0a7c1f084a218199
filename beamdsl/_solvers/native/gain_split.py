"""Share the gain constraint among V's columns in the best way.

Descent keeps all of the gain in V's first column. When the anchor adds little to the output,
turning one column into another is then almost free, and descent follows that curve very slowly.
With the free coordinates held, though, the objective is quadratic in the gains u, where ‖u‖ = 1.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Program


def _least_on_sphere(hessian: Real, slope: Real) -> Real | None:
    """The unit u that minimises uᵀ·hessian·u + 2·slopeᵀu."""
    from scipy.optimize import brentq

    levels, axes = np.linalg.eigh(hessian)
    levels, slope = levels - levels[0], axes.T @ slope
    low, high = abs(slope[0]) / 2, 2 * np.linalg.norm(slope)
    if not 0 < low < high:
        return None
    shift = brentq(
        lambda log: np.linalg.norm(slope / (levels + np.exp(log))) - 1, np.log(low), np.log(high)
    )
    point = -axes @ (slope / (levels + np.exp(shift)))
    return point / np.linalg.norm(point)


def with_best_gains(program: Program, factor: Complex) -> Complex:
    anchor = condition(program).basis[:, -1]
    gains = program.gain(factor)
    free = factor - np.outer(anchor, gains)

    def sensitivity(columns: Complex) -> Real:
        """How each |Vᴴc|² changes with the real and imaginary parts of u."""
        cross = 2 * (free.conj().T @ columns) * (anchor @ columns.conj())
        return np.vstack([cross.real, -cross.imag])

    spread, level, target, _ = program.misfit
    now = np.concatenate([gains.real, gains.imag])
    powers, rates = program.powers_at(factor), sensitivity(program.samples)
    mean_rates = rates.mean(axis=1)
    rates -= mean_rates[:, None]
    hessian = spread * rates @ rates.T / powers.size + level * np.outer(mean_rates, mean_rates)
    slope = spread * rates @ (powers - powers.mean()) / powers.size
    slope += level * (powers.mean() - target) * mean_rates
    slope += sensitivity(program.penalty).sum(axis=1) / 2
    best = _least_on_sphere(hessian, slope - hessian @ now)
    if best is None:
        return factor
    return free + np.outer(anchor, best[: gains.size] + 1j * best[gains.size :])
