"""Which solvers are installed, and which are licensed. These are two questions."""

import importlib.util

from beamdsl._errors import SolverError

# The solvers that are reached through PICOS, and their licences.
PICOS_SOLVERS = {"qics": "MIT", "cvxopt": "GPL-3.0", "mosek": "proprietary"}

_WITHOUT_MOSEK = 'solver="auto" needs no licence.'


def _mosek_obstacle() -> str | None:
    try:
        import mosek
    except ImportError as error:
        return (
            f"MOSEK is not installed, or does not load ({error}). Install the [mosek] extra (pip "
            'install ".[mosek]" in a clone) and get a licence from https://www.mosek.com. '
            + _WITHOUT_MOSEK
        )
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pton)
    except mosek.Error as error:
        return (
            f"MOSEK is installed but has no valid licence ({error.errno}). Get a free academic or "
            "trial licence from https://www.mosek.com, then save it as ~/mosek/mosek.lic or name "
            f"it in MOSEKLM_LICENSE_FILE. {_WITHOUT_MOSEK}"
        )
    return None


def obstacle(solver: str) -> str | None:
    """Why the solver cannot run, and the fix; `None` if it can."""
    if solver == "mosek":
        return _mosek_obstacle()
    package = "numba" if solver == "native" else solver
    if importlib.util.find_spec(package) is None:
        return f"{package} is not installed. Install it with: pip install {package}"
    return None


_ready: set[str] = set()


def require(solver: str) -> None:
    if solver not in _ready:
        if reason := obstacle(solver):
            raise SolverError(reason)
        _ready.add(solver)
