"""Which solvers are installed, and which are licensed. These are two questions."""

import importlib.util

from beamdsl._errors import SolverError

_WITHOUT_MOSEK = 'solver="auto" needs no licence.'


def _mosek_licence_fault() -> str | None:
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pton)
    except mosek.Error as error:
        return str(error.errno).removeprefix("rescode.")
    return None


def obstacle(solver: str) -> str | None:
    """Why the solver cannot run, and the fix; `None` if it can."""
    package = "numba" if solver == "native" else solver
    if importlib.util.find_spec(package) is None:
        if solver == "mosek":
            return (
                'MOSEK is not installed. Install the [mosek] extra (pip install ".[mosek]" in a '
                f"clone) and get a licence from https://www.mosek.com. {_WITHOUT_MOSEK}"
            )
        return f"{package} is not installed. Install it with: pip install {package}"
    if solver == "mosek" and (fault := _mosek_licence_fault()):
        return (
            f"MOSEK is installed but has no valid licence ({fault}). Get a free academic or trial "
            "licence from https://www.mosek.com, then save it as ~/mosek/mosek.lic or name it in "
            f"MOSEKLM_LICENSE_FILE. {_WITHOUT_MOSEK}"
        )
    return None


_ready: set[str] = set()


def require(solver: str) -> None:
    if solver not in _ready:
        if reason := obstacle(solver):
            raise SolverError(reason)
        _ready.add(solver)
