"""beamdsl solve: find the weights for a recording."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import beamdsl as bd
from beamdsl._cli.solve_files import WRITERS, refuse_overwriting, wanted_files
from beamdsl._cli.solve_model import array_for, explained, model_for
from beamdsl._cli.solve_options import add_arguments
from beamdsl._cli.solve_result import Result, as_json, as_text
from beamdsl._cli.spec_file import error_in
from beamdsl._errors import BeamError, InputError, warn
from beamdsl._model.beam import Beam, dispersion_of
from beamdsl._model.model import Model
from beamdsl._recordings import align_channels, diagnose, load_recording, remove_dc
from beamdsl._samples import check_finite
from beamdsl._sweep.measure import weights_of

__all__ = ["add_arguments", "run"]

_READING_FLAGS = (
    *("variable", "format", "start", "count", "sensor_axis", "interleaved", "iq"),
    *("sample_rate", "frequency"),
)


def run(arguments: Namespace) -> int:
    if not arguments.recordings:
        if not isinstance(arguments.plot, Path) or not arguments.plot.is_file():
            raise InputError("Name a recording, as in: beamdsl solve capture.mat")
        arguments.recordings, arguments.plot = [arguments.plot], True  # --plot capture.mat
    files = wanted_files(arguments)
    # What a model's file or a solver prints must not get into the JSON.
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        result = _result(arguments, files)
        for what, path in files.items():
            WRITERS[what](result, path)
    report = as_json if arguments.json else as_text
    print(report(result, {what: str(path) for what, path in files.items()}))
    return 0


def _result(arguments: Namespace, files: dict[str, Path]) -> Result:
    wants_all = arguments.all or arguments.sources is not None
    solutions: Sequence[Any]
    with _noting_warnings() as noted:
        model, settings = model_for(arguments)
        x = _read(arguments)
        refuse_overwriting(files, x.encoding["files"])
        array = array_for(arguments, x["sensor"].values.tolist())
        x, repairs = _repaired(x, arguments)
        faults = diagnose(x)
        for fault in faults:
            warn(str(fault))
        try:
            if wants_all:
                settings.pop("max_iterations", None)
                solutions = bd.separate(x, array, arguments.sources, model=model, **settings)
            elif isinstance(model, Model):
                solutions = (model.solve(x, array, **settings),)
            else:
                solutions = (_solve_with_method(model, x, array, Path(arguments.model)),)
        except InputError as error:
            raise explained(error) from None
    if not solutions:
        raise BeamError("No constant-modulus source was found. Leave out --all for the best beam.")
    return Result(x, array, model, solutions, wants_all, repairs, faults, noted)


def _solve_with_method(method: Any, x: xr.DataArray, array: Any, file: Path) -> Any:
    """As in a sweep, a method gets a plain copy of the samples, and may return bare weights."""
    try:
        found = method.solve(x.values.astype(complex), array)
        weights = weights_of(found, len(x))
    except BeamError:
        raise
    except Exception as error:
        raise error_in(file, error) from error
    if not np.isfinite(weights).all():
        raise InputError(f"The method in {file} gave weights that are NaN or infinite.")
    if isinstance(found, Beam):
        return found
    return Beam(weights=weights, dispersion=dispersion_of(weights.conj() @ x.values), array=array)


def _read(arguments: Namespace) -> xr.DataArray:
    x = load_recording(
        arguments.recordings,
        channels=",".join(arguments.channels) if arguments.channels else None,
        **{name: getattr(arguments, name) for name in _READING_FLAGS},
    )
    if x.sizes["sensor"] == 1:
        raise InputError(
            f"Only one channel was read from {x.source}, and beamforming needs two or more. Give "
            "a file for each channel, or --interleaved N for a raw file of N channels."
        )
    check_finite(x.values, int(x["sample"][0]))
    return x


def _repaired(x: xr.DataArray, arguments: Namespace) -> tuple[xr.DataArray, dict[str, Any]]:
    repairs: dict[str, Any] = {}
    if arguments.align:
        x = align_channels(x)
        repairs["lags"] = x.attrs["lags"]
    if arguments.remove_dc:
        x = remove_dc(x)
        repairs["dc_removed"] = True
    return x, repairs


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Keep the text of each warning for the result, and still show it at once."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *where: Any, **more: Any) -> None:
        if str(message) not in noted:
            noted.append(str(message))
            show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted
