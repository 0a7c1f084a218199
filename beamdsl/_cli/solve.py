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
from beamdsl._cli.recording import Recording, read_in_pieces, read_whole
from beamdsl._cli.solve_files import WRITERS, refuse_overwriting, wanted_files
from beamdsl._cli.solve_model import array_for, explained, model_for
from beamdsl._cli.solve_text import as_text
from beamdsl._cli.spec_file import error_in
from beamdsl._errors import BeamError, InputError, warn
from beamdsl._model.beam import Beam, dispersion_of, output_of
from beamdsl._model.model import Model
from beamdsl._results.beams import weights_of
from beamdsl._results.solution_file import SolvedRecording, as_json

_EXAMPLES = """examples:
  beamdsl solve capture.mat -o weights.nc --plot beam.png
  beamdsl solve capture.sigmf --ula --look 20 --null -30 -60 --signal out.npy
  beamdsl solve capture.iqf --band -250e3 12e3 --taps --signal packets.sigmf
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
        solved = _solved(arguments, files)
        for what, path in files.items():
            WRITERS[what](solved, path)
    report = as_json if arguments.json else as_text
    print(report(solved, {what: str(path) for what, path in files.items()}))
    return 0


def _solved(arguments: Namespace, files: dict[str, Path]) -> SolvedRecording:
    wants_all = arguments.all or arguments.sources is not None
    if arguments.look and wants_all:
        raise InputError("--look picks one source, but --all finds every one. Leave out either.")
    solutions: Sequence[Any]
    with _noting_warnings() as noted:
        model, settings = model_for(arguments)
        x, _, repairs, faults = _read_band(arguments) if arguments.band else read_whole(arguments)
        if len(x) == 1 and getattr(model, "taps", None) is None:
            raise InputError(
                f"Only one channel was read from {x.source}, and beamforming needs two or more. "
                "Give a file for each channel, --interleaved N for a raw file of N channels, or "
                "--taps to equalise this one."
            )
        refuse_overwriting(files, x.encoding["files"])
        array = array_for(arguments, x["sensor"].values.tolist(), x.encoding["absent_channels"])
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
    band = arguments.band and tuple(arguments.band)
    return SolvedRecording(x, band, repairs, faults, array, model, solutions, wants_all, noted)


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
    return Beam(
        weights=weights, dispersion=dispersion_of(output_of(weights, x.values)), array=array
    )


def _read_band(arguments: Namespace) -> Recording:
    from beamdsl._recordings.bands.selection import band_attrs, band_of_capture

    with read_in_pieces(arguments) as recording:
        values, band = band_of_capture(recording.capture, *arguments.band)
    wide = recording.x
    numbers = int(wide["sample"][0]) + band.decimation * np.arange(values.shape[1])
    coords = {"sensor": wide["sensor"].values, "sample": numbers}
    x = xr.DataArray(values, coords, wide.dims, attrs=band_attrs(wide.attrs, band))
    x.encoding = wide.encoding
    has_dc = abs(band.offset) < band.width
    faults = tuple(fault for fault in recording.faults if has_dc or fault.kind != "dc_offset")
    return recording._replace(x=x, faults=faults)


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
