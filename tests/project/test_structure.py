import os
import shutil
import subprocess
import sys

import pytest

import beamdsl as bd
from beamdsl._cli.main import main

HEAVY = {"picos", "xarray", "numba", "matplotlib", "dask", "distributed", "scipy", "pandas"}


def test_importing_loads_nothing_heavy():
    code = "import sys, beamdsl as bd; bd.blind().subject_to(bd.Nulls(3)); print(*sys.modules)"
    assert HEAVY.isdisjoint(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )


def test_the_public_surface_is_only_what_is_declared():
    public = {name for name in vars(bd) if not name.startswith("_")}
    assert public <= set(bd.__all__)


@pytest.mark.slow
def test_a_solve_works_with_nowhere_to_keep_compiled_code(project, tmp_path):
    """A file where each cache folder would go stops even root from writing."""
    package = tmp_path / "beamdsl"
    shutil.copytree(project / "beamdsl", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    code = "import beamdsl as bd; print(bd.__file__, bd.trace_norm().solve([[1j, 1, -1]]).status)"
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=tmp_path)
    assert printed.decode().split() == [str(package / "__init__.py"), "optimal"]


def test_the_solvers_command(capsys):
    assert main(["solvers"]) == 0
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    assert all("ready" in rows[name] for name in ("native", "qics", "cvxopt"))
    assert "ready" in rows["mosek"] or "mosek.com" in rows["MOSEK"]
