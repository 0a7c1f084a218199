"""beamdsl demo: write a starter sweep, and run it."""

import argparse
from pathlib import Path

from beamdsl._cli.sweep import add_run_arguments, run_file
from beamdsl._runtime.files import replacing

_STARTER = '''\
"""A starter sweep. Edit it, then run: beamdsl sweep demo_sweep.py

More trials, axis values, methods or metrics add to demo_sweep.nc. Other changes need --overwrite.
"""

import beamdsl as bd


def scene(snr_db):  # A parameter takes the values of the axis with its name.
    jammers = [bd.Gaussian(-35), bd.Gaussian(45)]
    return bd.Scene(bd.ULA(8), bd.QPSK(10), jammers, noise_power=10 ** (-snr_db / 10))


sweep = bd.Sweep(
    scene,
    methods={"blind": bd.blind(), "trace norm": bd.trace_norm()},
    over={"samples": [25, 50, 100, 200, 400], "snr_db": [5, 15]},
    trials=30,
    keep="pattern",
)
'''


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path(),
        help="where to put demo_sweep.py, its results and its picture (default: here)",
    )
    add_run_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    arguments.folder.mkdir(parents=True, exist_ok=True)
    file = arguments.folder / "demo_sweep.py"
    if file.exists():
        print(f"Running {file}, which was there already.", flush=True)
    else:
        with replacing(file) as temporary:
            temporary.write_text(_STARTER, encoding="utf-8")
        print(f"Wrote {file}, and running it.", flush=True)
    code = run_file(file, file.with_suffix(".nc"), arguments)
    print(f"Next, edit {file} and run: beamdsl sweep {file} -o {file.with_suffix('.nc')}")
    return code
