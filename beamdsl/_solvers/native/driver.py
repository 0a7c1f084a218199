"""Run the compiled solver on a program."""

import numpy as np

from beamdsl._checks import Complex
from beamdsl._program.conditioning import condition
from beamdsl._program.program import Answer, Program
from beamdsl._solvers.native.loop import minimise

K = np.array([4, 3, 2, 1, 4, 2, 1, 0.1, 0.2, 60, 0])


def solve_natively(
    program: Program, tolerance: float, max_iterations: int | None, start: Complex | None
) -> Answer:
    basis, weight = condition(program)
    rows = np.ascontiguousarray(basis.T)
    anchors = int(program.anchored)
    factor = np.zeros((anchors, len(rows)), complex)
    factor[:, -1:] = 1
    factor, dual, bound, objective, mean, steps = minimise(
        program.samples, program.penalty, rows, weight, tuple(program.misfit), anchors, factor,
        np.empty(0), tolerance, program.negligible(0.0), max_iterations or 3000, K,
    )  # fmt: skip
    total = objective + program.misfit.constant
    gap = max(objective - bound, 0.0) / max(total, program.negligible(mean))
    status = "optimal" if gap <= tolerance else "iteration_limit"
    dual = dual[: program.samples.shape[1]]
    return Answer(basis @ factor.T, total, gap, status, "native", steps % 100000, dual)
