"""Time two cone programs in w against CVXPY with Clarabel, building and solving included."""

import argparse
import time

import cvxpy as cp
import numpy as np

import beamdsl as bd

w = bd.Weights()


def robust_mvdr(sensors):
    array = bd.ULA(sensors)
    scene = bd.Scene(array, bd.QPSK(21), [bd.Gaussian(a, 100) for a in (-45, -15, 40)], 0.1)
    x = scene.simulate(200, seed=0)

    def ours():
        robust = w.response(20).real >= 1 + 0.3 * bd.norm(w)
        return bd.minimize(bd.OutputPower()).subject_to(robust).solve(x, array).objective

    def theirs():
        v, root = cp.Variable(sensors, complex=True), np.linalg.cholesky(x @ x.conj().T / 200)
        robust = cp.real(array.steering(20).conj() @ v) >= 1 + 0.3 * cp.norm(v)
        return cp.Problem(cp.Minimize(cp.norm(root.conj().T @ v)), [robust]).solve("CLARABEL") ** 2

    return ours, theirs


def minimax_sidelobes(sensors):
    array, edge = bd.ULA(sensors), 192 / sensors

    def ours():
        sidelobes = bd.norm(w.response(bd.Outside(-edge, edge)), np.inf)
        return bd.minimize(sidelobes).subject_to(w.response(0) == 1).solve(array=array).objective

    def theirs():  # On a fixed grid of half a degree, with no check between its points.
        v, side = cp.Variable(sensors, complex=True), np.arange(edge, 90.1, 0.5)
        sidelobes = cp.norm(array.steering([*side, *-side]).conj().T @ v, "inf")
        return cp.Problem(cp.Minimize(sidelobes), [cp.sum(v) == 1]).solve("CLARABEL")

    return ours, theirs


def timed(solve):
    began = time.process_time()
    value = solve()
    return time.process_time() - began, value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="8 sensors, and two repeats")
    quick = parser.parse_args().quick
    print(f"{'model':20}{'sensors':>8}{'beamdsl, s':>12}{'CVXPY, s':>10}{'ratio':>8}  optima")
    for build, sensors in ((robust_mvdr, 64), (minimax_sidelobes, 32)):
        sensors = 8 if quick else sensors
        pair = build(sensors)
        runs = [[*map(timed, pair)] for _ in range(2 if quick else 7)]
        (ours, value), (theirs, reference) = np.min(runs, axis=0)
        print(
            f"{build.__name__:20}{sensors:8}{ours:12.3f}{theirs:10.3f}{ours / theirs:7.1f}×  "
            f"{value:.5g} and {reference:.5g}"
        )
