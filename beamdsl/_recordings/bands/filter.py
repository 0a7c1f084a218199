"""Tune to a band, filter and decimate, a block at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from beamdsl._checks import real_number
from beamdsl._errors import InputError

# The stopband starts this many half-widths from the centre. With an output rate of at least as
# many widths nothing aliases, and the noise stays nearly white, as the solvers assume.
_OVERSAMPLING = 1.25
_STOPBAND_DB = 82  # Kaiser's formula is up to 2 dB hopeful, and 80 dB is promised.
# A sharp filter is cheap only at a low rate, so a short one does all but this much of a large
# decimation first.
_LAST_FACTOR = 4
_MOST_DIRECT_PRODUCTS = 16  # For each input sample. Beyond that, the FFT is faster.
_NARROWEST = 1e-6  # Of the sample rate. The first filter then has a million taps.


class _Decimator:
    """One linear-phase FIR stage. Output m is centred on input m·factor."""

    def __init__(self, factor: int, passband: float, stopband: float, centre: float = 0) -> None:
        length, beta = signal.kaiserord(_STOPBAND_DB, 2 * (stopband - passband))
        self.factor, self.reach = factor, factor * math.ceil(length / 2 / factor)
        cutoff = (passband + stopband) / 2
        self.taps = np.ones(1, complex)
        if cutoff < 0.5:
            lags = np.arange(-self.reach, self.reach + 1)
            lowpass = signal.firwin(lags.size, cutoff, window=("kaiser", beta), fs=1)
            self.taps = lowpass * np.exp(2j * np.pi * centre * lags)
        else:
            self.reach = 0
        self.held: Any = None

    def process(self, block: NDArray[Any], *, is_last: bool) -> NDArray[Any]:
        silence = np.zeros((len(block), self.reach), block.dtype)
        parts = [silence if self.held is None else self.held, block, *[silence] * is_last]
        held = np.concatenate(parts, axis=1)
        count = max((held.shape[1] - 2 * self.reach - 1) // self.factor + 1, 0)
        self.held = held[:, count * self.factor :].copy()
        if not count:
            return held[:, :0]
        first = 2 * self.reach // self.factor
        taps = self.taps.astype(held.dtype)
        if taps.size > _MOST_DIRECT_PRODUCTS * self.factor:
            return signal.oaconvolve(held, taps[None], "valid", axes=1)[:, :: self.factor]
        return signal.upfirdn(taps, held, down=self.factor)[:, first : first + count]


class BandFilter:
    """`select_band` for samples that come in blocks, whose sizes do not change the output.

    Output m lines up with input m·`decimation`. It comes once the filter has seen some 25 outputs'
    worth of input beyond it, and `flush` gives the rest. `offset` and `width` are in the unit of
    `sample_rate`, or in cycles a sample without one. The attribute `sample_rate` is the output's.
    """

    def __init__(self, offset: float, width: float, sample_rate: float | None = None) -> None:
        self.offset = real_number("offset", offset)
        self.width = real_number("width", width, above=0)
        _check_band(self.offset, self.width, sample_rate)
        centre, share = (each / (sample_rate or 1) for each in (self.offset, self.width))
        edge, stop = share / 2, _OVERSAMPLING * share / 2
        most = max(math.floor(round(1 / (2 * stop), 6)), 1)
        if most < _LAST_FACTOR**2:
            self._stages = [_Decimator(most, edge, stop, centre)]
        else:
            first = most // _LAST_FACTOR
            self._stages = [
                _Decimator(first, edge, 1 / first - stop, centre),
                _Decimator(_LAST_FACTOR, edge * first, stop * first, centre * first % 1),
            ]
        self.decimation = math.prod(stage.factor for stage in self._stages)
        self.sample_rate = None if sample_rate is None else sample_rate / self.decimation
        self._cycles_per_output = centre * self.decimation % 1
        self._given = 0
        self._nothing: NDArray[Any] = np.empty((0, 0), complex)

    def process(self, block: NDArray[Any], *, is_last: bool = False) -> NDArray[Any]:
        """The outputs, shape (P, m), that `block` (P, n) completes. Single precision stays so."""
        is_single = np.result_type(block.dtype, np.complex64) == np.complex64
        block = block.astype(np.complex64 if is_single else np.complex128, copy=False)
        self._nothing = np.empty((len(block), 0), block.dtype)
        for stage in self._stages:
            block = stage.process(block, is_last=is_last)
        # The filters are centred on the band, so that tuning is left to the low rate.
        cycles = self._cycles_per_output * np.arange(self._given, self._given + block.shape[1])
        self._given += block.shape[1]
        return block * np.exp(-2j * np.pi * (cycles % 1)).astype(block.dtype)

    def flush(self) -> NDArray[Any]:
        """The last outputs, as if silence followed. This ends the stream."""
        return self.process(self._nothing, is_last=True)


def _check_band(offset: float, width: float, sample_rate: float | None) -> None:
    rate = sample_rate or 1
    if sample_rate is None and (abs(offset) > 0.5 or width > 1):
        raise InputError(
            "The samples carry no sample rate, so a band is in cycles a sample: an offset within "
            f"±0.5 and a width of at most 1, not {offset:g} and {width:g}. To use Hz, give "
            "sample_rate= (--sample-rate) when the recording is read."
        )
    if abs(offset) > rate / 2:
        raise InputError(
            f"An offset of {offset:,.12g} Hz is outside the capture, which spans "
            f"±{rate / 2:,.12g} Hz. "
            "Give the band's distance from the centre frequency, not its own frequency."
        )
    if width > rate:
        raise InputError(
            f"A width of {width:,.12g} Hz is more than the sample rate, {rate:,.12g} Hz."
        )
    if width < _NARROWEST * rate:
        unit = "" if sample_rate is None else " Hz, as the samples carry a sample rate"
        raise InputError(
            f"A width of {width:g} is under a millionth of the capture's. "
            f"Give at least {_NARROWEST * rate:g}{unit}."
        )
