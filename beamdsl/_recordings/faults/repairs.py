"""Mend the faults that can be mended after the capture."""

from typing import Any

import xarray as xr

from beamdsl._checks import Complex
from beamdsl._errors import InputError, warn
from beamdsl._recordings.faults.channels import numbered_samples, sample_numbers
from beamdsl._recordings.faults.diagnosis import changes
from beamdsl._recordings.faults.lags import aligned
from beamdsl._recordings.faults.timing import Timing


def remove_dc(x: Any) -> Any:
    """Subtract each channel's mean.

    A DC offset has constant modulus, so a blind beamformer may lock on to it. A carrier at exactly
    0 Hz is removed too.

    Parameters
    ----------
    x : array_like or xarray.DataArray, shape (P, N)
        The complex samples. They are not changed.

    Returns
    -------
    numpy.ndarray or xarray.DataArray, shape (P, N)
        The samples as complex128. A DataArray keeps its labels.

    Raises
    ------
    InputError
        If ``x`` is not a matrix of finite numbers, or is all zeros.

    Examples
    --------
    >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20)).simulate(1000, seed=0) + 0.5
    >>> [fault.kind for fault in bd.diagnose(x)]
    ['dc_offset']
    >>> bd.diagnose(bd.remove_dc(x))
    ()
    """
    samples, _ = numbered_samples(x)
    return _like(x, samples - samples.mean(axis=1, keepdims=True))


def align_channels(x: Any) -> Any:
    """Shift the channels into step, and trim them to the stretch that all share.

    Receivers that share a clock may still start at different samples, and one source then looks
    like several. Shifts are whole samples, up to half the record and at most 65,536.

    Parameters
    ----------
    x : array_like or xarray.DataArray, shape (P, N)
        The complex samples. They are not changed.

    Returns
    -------
    numpy.ndarray or xarray.DataArray, shape (P, M)
        The samples as complex128, where M is N less the range of the shifts. A DataArray keeps its
        labels, and gains ``attrs["lags"]``: how many samples late each channel was.

    Raises
    ------
    InputError
        If ``x`` is not a matrix of finite numbers, is all zeros, or its channels do not overlap.

    Warns
    -----
    BeamWarning
        If a channel slips during the record, which no one shift corrects.

    Examples
    --------
    >>> x = bd.Scene(bd.ULA(4), bd.QPSK(20), noise_power=0.01).simulate(2000, seed=0)
    >>> x[2] = np.roll(x[2], 35)
    >>> aligned = bd.align_channels(x)
    >>> aligned.shape, bd.diagnose(aligned)
    ((4, 1965), ())
    """
    samples, numbers = numbered_samples(x)
    timing = Timing(samples)
    for fault in changes(timing, numbers, sample_numbers(x, samples.shape[1])):
        if fault.kind == "out_of_step":
            warn(str(fault))
    lags = timing.lags
    shifted = aligned(samples, lags)
    if not shifted.size:
        raise InputError("The channels are so far out of step that none overlap. Read more.")
    return _like(x, shifted, first=-int(lags.min()), lags=lags.tolist())


def _like(x: Any, values: Complex, first: int = 0, **attrs: Any) -> Any:
    """`values`, labelled as the samples of `x` from `first` on."""
    if not isinstance(x, xr.DataArray):
        return values
    if x.dims == ("sample", "sensor"):
        x = x.transpose()
    return x[:, first : first + values.shape[1]].copy(data=values).assign_attrs(attrs)
