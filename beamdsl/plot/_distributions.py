"""How a quantity is spread over the trials."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from beamdsl._errors import InputError
from beamdsl._results.summary import numeric_variable, sweep_results
from beamdsl.plot._series import lines, new_axes
from beamdsl.plot._text import finish

_RANK_ONE = 1e16  # Double precision cannot tell a larger ratio from an infinite one.


def eigenvalue_ratio(results: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the share of trials in which λ1/λ2 is at least each value.

    There is a line for each method and point. Ratios above 1e16, which mean rank one exactly, are
    drawn there.

    Parameters
    ----------
    results : xarray.Dataset
        A sweep's results, whole or narrowed.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    InputError
        If no method has an eigenvalue ratio. Convex models do.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> sweep = bd.Sweep(scene, {"blind": bd.blind()}, {"samples": [50, 100]}, trials=3)
    >>> bd.plot.eigenvalue_ratio(sweep.run(progress=False)).get_xlabel()
    'eigenvalue ratio λ1/λ2'
    """
    ratios = numeric_variable(sweep_results(results), "eigenvalue_ratio")
    if ratios.isnull().all():
        raise InputError("No method in these results has an eigenvalue ratio. Convex models do.")
    ax = new_axes(ax)
    for part, look in lines(ratios, list(ratios.dims[:-1]), ax):
        found = np.minimum(part.values[~np.isnan(part.values)], _RANK_ONE)
        if found.size:
            ax.ecdf(found, complementary=True, **look)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    ax.set(xlabel="eigenvalue ratio λ1/λ2", ylabel="share of trials with at least this ratio")
    return finish(ax, ratios)
