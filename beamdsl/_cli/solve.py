"""beamdsl solve: find the weights for a recording."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import beamdsl as bd
from beamdsl._cli import flags
from beamdsl._cli.solve_files import WRITERS, refuse_overwriting, wanted_files
from beamdsl._cli.solve_model import array_for, explained, model_for
from beamdsl._cli.solve_result import Result, as_json, as_text
from beamdsl._cli.spec_file import error_in
from beamdsl._errors import BeamError, InputError, warn
from beamdsl._model.beam import Beam, dispersion_of
from beamdsl._model.model import Model
from beamdsl._recordings import align_channels, diagnose, load_recording, remove_dc
from beamdsl._results.beams import weights_of
from beamdsl._samples import check_finite

_EXAMPLES = """examples:
  beamdsl solve capture.mat -o weights.nc --plot beam.png
  beamdsl solve capture.sigmf --ula --look 20 --null -30 -60 --signal out.npy
  beamdsl solve ch0.bin ch1.bin ch2.bin --format cu8 --count 100000 --remove-dc --align"""


def add_arguments(parser: ArgumentParser) -> None:
    flags.set_help(parser, _EXAMPLES)
    add = flags.add_model_flags(parser).add_argument
    add("--all", action="store_true", help="find every constant-modulus source, strongest first")
    add("--sources", type=flags.number, metavar="N", help="like --all, when their number is known")
    _add_output_flags(parser.add_argument_group("what to write"))
    reading = flags.add_reading_flags(parser)
    flags.add_band_flag(reading)
    flags.add_repair_flags(reading)


def _add_output_flags(group: Any) -> None:
    add = group.add_argument
    add(
        "-o", "--output", type=Path, metavar="FILE", help="the weights and diagnostics: .nc or .mat"
    )
    add("--signal", type=Path, metavar="FILE", help="the output y: .npy, .sigmf or .sigmf-meta")
    add(
        "--plot",
        nargs="?",
        const=True,
        type=Path,
        metavar="FILE",
        help="a picture: .png, .pdf or .svg (default: a .png named after -o or the recording)",
    )
    add("--json", action="store_true", help="print the result as JSON, and nothing else")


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
    if arguments.look and wants_all:
        raise InputError("--look picks one source, but --all finds every one. Leave out either.")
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
        if arguments.band:
            x = bd.select_band(x, *arguments.band)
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
    x = load_recording(arguments.recordings, **flags.reading_options(arguments))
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
