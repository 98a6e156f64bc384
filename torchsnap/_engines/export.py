"""`export`, which writes a potential for an MD engine."""

from __future__ import annotations

from .._common.arguments import require_finite
from .._common.paths import FilePath
from .._formats.endings import ending_of
from .._potentials.models.base import Model
from .._potentials.potential import Potential, require_potential
from .aoti import export_aoti
from .torchscript import export_torchscript

FORMATS = ("torchscript", "aoti", "metatomic")


def ending_of_format(format: str) -> str:
    """The ending that a file of this format has."""
    return ending_of("compiled" if format == "aoti" else "exported", "whole")


def export(potential: Potential, path: FilePath, format: str = "torchscript") -> None:
    """Writes a potential, with any model that torch can script or trace, as one file for an MD engine.

    Args:
        potential: a `Potential`.
        path: the file to write; its name ends in `.pt`, or in `.pt2` for "aoti".
        format: "torchscript" or "aoti" for `pair_style torchsnap` and C++ programs. The second is
            an AOTInductor package, compiled for the potential's device. "metatomic" also
            puts the op library into a folder `extensions` beside the file.
    """
    if format not in FORMATS:
        raise ValueError(f"format must be one of {FORMATS}, got {format!r}")
    if not str(path).endswith(ending_of_format(format)):
        raise ValueError(f"{path}: a model for {format} must end in {ending_of_format(format)}")
    require_potential(potential)
    require_finite(dict(potential.named_parameters()), path)
    # A buffer of a user's own may be a mask of infinities.
    ours = {
        k: v
        for k, v in potential.state_dict().items()
        if isinstance(potential.model, Model) or not k.startswith("model.")
    }
    require_finite(ours, path)
    if format != "metatomic":
        (export_aoti if format == "aoti" else export_torchscript)(potential, path)
        return
    try:
        from .metatomic import export_metatomic
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"the metatomic format needs {error.name}; run: pip install metatomic-torch metatomic-ase"
        ) from error
    export_metatomic(potential, path)
