"""beamdsl plot: draw a result file."""

import argparse
from pathlib import Path
from typing import Any

import xarray as xr

from beamdsl._cli.pictures import is_ours, new_figure, save_picture
from beamdsl._cli.show import add_results_arguments
from beamdsl._errors import InputError
from beamdsl._results import load_results
from beamdsl._runtime.files import real_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_results_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="PICTURE",
        help="a .png, .pdf or .svg file (default: OUT.png)",
    )
    parser.add_argument(
        "--along", metavar="AXIS", help="the horizontal axis (default: the longest)"
    )


def save_overview(results: xr.Dataset, picture: Path, **options: Any) -> None:
    from beamdsl import plot

    plot.overview(results, figure := new_figure(), **options)
    save_picture(figure, picture)


def run(arguments: argparse.Namespace) -> int:
    from beamdsl import plot

    results = load_results(arguments.results)
    picture = arguments.output or arguments.results.with_suffix(".png")
    if real_path(picture) == real_path(arguments.results):
        raise InputError(f"{picture} holds the results. Name the picture with -o.")
    if arguments.output is None and not is_ours(picture):
        raise InputError(f"{picture} is there already, and beamdsl did not draw it. Use -o.")
    variable, options = arguments.variable, {"along": arguments.along, "average": arguments.average}
    if results.attrs["beamdsl_format"] == "solution":
        if "pattern" not in results:
            raise InputError(f"{arguments.results} has no pattern: it was solved with no array.")
        variable = "pattern"
    if variable is None:
        save_overview(results, picture, **options)
    else:
        ax = new_figure().add_subplot()
        if variable == "pattern":
            plot.pattern(results, ax, average=arguments.average)
        elif variable == "eigenvalue_ratio":
            plot.eigenvalue_ratio(results, ax)
        else:
            plot.metric(results, variable, ax, **options)
        save_picture(ax.figure, picture)
    print(f"Picture: {picture}")
    return 0
