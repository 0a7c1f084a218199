"""Save the pictures that commands draw, and know them again."""

from pathlib import Path
from typing import Any

from beamdsl._errors import InputError
from beamdsl._runtime.files import replacing

_SIGNATURE = {"Software": "beamdsl"}


def is_ours(picture: Path) -> bool:
    """Whether `picture` may be replaced unasked: it is not there, or it was drawn here."""
    if not picture.is_file():
        return not picture.exists()
    with picture.open("rb") as content:
        return b"Software\0beamdsl" in content.read(1024)


def new_figure(**options: Any) -> Any:
    from matplotlib.figure import Figure

    return Figure(layout="constrained", **options)  # Without pyplot, no display is needed.


def save_picture(figure: Any, picture: Path) -> None:
    kind = picture.suffix.lower().removeprefix(".")
    if kind not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot tell what kind of picture {picture} is. End it in .png or .pdf.")
    with replacing(picture) as temporary:
        figure.savefig(temporary, dpi=150, **({"metadata": _SIGNATURE} if kind == "png" else {}))
