"""Describe the computer and the libraries that produce results."""

import contextlib
import functools
import os
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from beamdsl import __version__
from beamdsl._solvers.availability import PICOS_SOLVERS

_LIBRARIES = ("numpy", "scipy", "numba", "picos", *PICOS_SOLVERS, "xarray", "netCDF4")


def _cpu_name() -> str:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "darwin":
            command = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.check_output(command, text=True, timeout=5).strip()
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "unknown CPU"


@functools.cache
def describe_machine() -> tuple[str, str]:
    """The CPU, and the versions of the libraries."""
    versions = [f"beamdsl {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    cpu = f"{_cpu_name()} ({os.cpu_count()} cores, {platform.system()} {platform.machine()})"
    return cpu, ", ".join(versions)
