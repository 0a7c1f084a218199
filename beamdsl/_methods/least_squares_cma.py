"""Least-squares CMA on whitened samples, compiled."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import kernel


@kernel
def least_squares_cma(
    white: Complex, starts: Complex, max_steps: int, precision: float, shift: float
) -> Real:
    """Move each row of `starts` to a unit vector w of locally least dispersion, and give those.

    With unit covariance and unit w, the dispersion is 1/mean|y|² − 1. Near a source, Agee's
    iteration (`shift` = 0) only halves its error. Taking the share `shift` of w away from each step
    keeps the fixed points and speeds it up; any share under a half is stable.
    """
    size, count = white.shape
    dispersions = np.empty(starts.shape[0])
    real, imag = np.empty(count), np.empty(count)
    following = np.empty(size, np.complex128)
    for k in range(starts.shape[0]):
        weights, mean = starts[k], 0.0
        for i in range(size):
            following[i] = weights[i]
        for step in range(max_steps + 1):
            length, change = 1e-300, 0.0
            for i in range(size):
                length += following[i].real ** 2 + following[i].imag ** 2
            for n in range(count):
                real[n], imag[n] = 0.0, 0.0
            for i in range(size):
                weight = following[i] * (1 / math.sqrt(length))
                change += (weight - weights[i]).real ** 2 + (weight - weights[i]).imag ** 2
                weights[i] = weight
                for n in range(count):
                    real[n] += weight.real * white[i, n].real + weight.imag * white[i, n].imag
                    imag[n] += weight.real * white[i, n].imag - weight.imag * white[i, n].real
            mean = 0.0
            for n in range(count):
                envelope = math.sqrt(real[n] * real[n] + imag[n] * imag[n] + 1e-300)
                mean += envelope / count
                real[n], imag[n] = real[n] / envelope, imag[n] / envelope
            if step == max_steps or (step and change < precision * precision):
                break
            for i in range(size):
                along, across = 0.0, 0.0
                for n in range(count):
                    along += white[i, n].real * real[n] + white[i, n].imag * imag[n]
                    across += white[i, n].imag * real[n] - white[i, n].real * imag[n]
                following[i] = complex(along / count, across / count) - shift * mean * weights[i]
        dispersions[k] = max(1 / (mean * mean) - 1, 1e-14)
    return dispersions
