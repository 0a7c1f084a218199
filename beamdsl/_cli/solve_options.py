"""The flags of beamdsl solve."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_EXAMPLES = """examples:
  beamdsl solve capture.mat -o weights.nc --plot beam.png
  beamdsl solve capture.sigmf --ula --look 20 --null -30 -60 --signal out.npy
  beamdsl solve ch0.bin ch1.bin ch2.bin --format cu8 --count 100000 --remove-dc --align"""


def _angles(word: str) -> list[float]:
    parts = re.split(r"[,\s]+", word.replace("−", "-").replace("°", "").strip(" ,"))
    return [float(part) for part in parts]


def _angle(word: str) -> float:
    try:
        (angle,) = _angles(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not one angle in degrees") from None
    return angle


def _number(word: str) -> float:
    """A whole number stays one; 1e6 and 1_000_000 are read too."""
    try:
        return int(word) if word.lstrip("+-").isdecimal() else float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word!r} is not a number") from None


def _channels(word: str) -> list[str]:
    if not re.fullmatch(r"[-0-9,\s]+", word):
        raise ValueError(word)
    return [word]


def _gathering(convert: Callable[[str], list[Any]]) -> type[argparse.Action]:
    """For a flag with any number of values, which must not swallow a file name after them."""

    class Gather(argparse.Action):
        def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
            gathered = list(getattr(namespace, self.dest) or [])
            for place, word in enumerate(values):
                try:
                    gathered += convert(word)
                except (ValueError, argparse.ArgumentTypeError):
                    if (place == 0 and self.nargs == "+") or not Path(word).exists():
                        parser.error(f"argument {flag}: {word!r} is not a valid value, or a file")
                    namespace.recordings = [*(namespace.recordings or []), *values[place:]]
                    break
            setattr(namespace, self.dest, gathered)

    return Gather


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Before Python 3.14, argparse takes -30,-60 and -3e1 for flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.usage = "%(prog)s RECORDING [RECORDING ...] [options]"
    parser.epilog = _EXAMPLES
    parser.allow_abbrev = False
    parser.add_argument(
        "recordings",
        nargs="*",
        action="extend",
        metavar="RECORDING",
        help="a NumPy, MATLAB, HDF5, netCDF, SigMF, WAV, KrakenSDR, raw I/Q or CSV file; "
        "several files are channels, in order",
    )
    _add_model_flags(parser.add_argument_group("what to solve"))
    _add_output_flags(parser.add_argument_group("what to write"))
    _add_reading_flags(parser.add_argument_group("how to read the recording"))


def _add_model_flags(group: Any) -> None:
    add, one_number = group.add_argument, _gathering(lambda word: [_number(word)])
    add("--model", metavar="FILE.py", help="a Python file that defines `model` (default: blind())")
    add(
        "--ula",
        nargs="*",
        action=one_number,
        metavar="SPACING",
        help="the sensors are a uniform line, SPACING wavelengths apart (default: 0.5); "
        "a whole number above 1 is the count of sensors instead",
    )
    add("--uca", type=_number, metavar="RADIUS", help="they are a circle; RADIUS in wavelengths")
    add("--array", metavar="FILE.py", help="a Python file that defines `array`")
    add("--look", type=_angle, action="append", metavar="DEG", help="unit gain in this direction")
    add(
        "--null",
        nargs="+",
        action=_gathering(_angles),
        metavar="DEG",
        help="no gain in these directions",
    )
    add(
        "--subspace",
        nargs="*",
        action=one_number,
        metavar="RANK",
        help="keep the weights in the signal subspace (default: estimate its rank)",
    )
    add("--all", action="store_true", help="find every constant-modulus source, strongest first")
    add("--sources", type=_number, metavar="N", help="like --all, when their number is known")
    add("--solver", metavar="NAME", help="auto (the default), native, qics, cvxopt or mosek")
    add("--tolerance", type=_number, metavar="GAP", help="the relative gap to prove (1e-6)")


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


def _add_reading_flags(group: Any) -> None:
    add = group.add_argument
    add("--start", type=_number, default=0, metavar="N", help="the first sample, counted from 0")
    add("--count", type=_number, metavar="N", help="how many samples (default: all)")
    add(
        "--channels",
        nargs="+",
        action=_gathering(_channels),
        metavar="LIST",
        help="which channels, counted from 0, such as 0,2,4-7",
    )
    add("--variable", action="append", metavar="NAME", help="which array, if there are several")
    add(
        "--format",
        metavar="NAME",
        help="cf32, ci16, ci8 or cu8 for raw I/Q; or npy, npz, mat, hdf5, netcdf, sigmf, wav, "
        "kraken or text (default: by the file's name and contents)",
    )
    add("--interleaved", type=_number, metavar="N", help="how many channels a raw file holds")
    add(
        "--sensor-axis",
        metavar="rows|columns",
        help="which way round a matrix is (default: the shorter axis is the sensors)",
    )
    add(
        "--iq",
        metavar="LAYOUT",
        help="where unlabelled real numbers keep I and Q: pairs, halves, time or none",
    )
    add("--sample-rate", type=_number, metavar="HZ", help="in place of what the file says")
    add("--frequency", type=_number, metavar="HZ", help="the centre frequency, likewise")
    add("--remove-dc", action="store_true", help="subtract each channel's mean")
    add("--align", action="store_true", help="shift the channels into step")
