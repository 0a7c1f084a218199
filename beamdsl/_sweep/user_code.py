"""Tell a user's own code, which may be edited, from installed libraries, which are only named."""

import functools
import os
import site
import sys
import sysconfig
from pathlib import Path

_LIBRARY_FOLDERS = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (
        str(Path(__file__).parent.parent),
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)


@functools.cache
def is_user_file(filename: str) -> bool:
    """Notebook cells and the prompt, which have made-up names, count as the user's."""
    if filename.startswith("<"):
        return not filename.startswith("<frozen")
    path = os.path.join(os.path.realpath(filename), "")  # It may be a package's own folder.
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return not installed and not path.startswith(_LIBRARY_FOLDERS)


def is_user_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if module is None or name == "__main__":  # Spec files are run, not imported.
        return True
    files = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return any(file and is_user_file(file) for file in files)
