"""What differs in Python between the versions of torch that are supported."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# torch 2.16 no longer has these as `torch.jit.script` and so on.
from torch.jit._script import script
from torch.jit._serialization import load as load_script
from torch.jit._serialization import save as save_script

from .atomic_write import atomic_path
from .autograd_state import is_transforming

__all__ = ["load_script", "save_script", "script"]

_IS_2_9 = torch.__version__ < "2.10"
# In 2.9 and 2.11, a package goes on after one of its ops has refused its input.
PACKAGES_STOP_AT_ERRORS = torch.__version__ >= "2.13"

_WITHOUT_NATIVE_ARCH = """#!/bin/sh
for word; do
  shift
  [ "$word" = -march=native ] || set -- "$@" "$word"
done
exec {compiler} "$@"
"""


def values_of(vector: Tensor) -> list[Any]:
    """`tolist`, which torch 2.9 cannot do under `torch.func`."""
    return [entry.item() for entry in vector] if _IS_2_9 and is_transforming() else vector.tolist()


def example_sizes(environment: Any) -> dict[Any, Any]:
    """The size that each symbol of a trace's `ShapeEnv` had in the example."""
    return getattr(environment, "backed_var_to_val", None) or environment.var_to_val


def portable_code_options() -> dict[str, Any]:
    """Inductor's options for code that runs on any processor, and not only on this one."""
    from torch._inductor import config
    from torch._inductor.cpp_builder import get_cpp_compiler
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    options: dict[str, Any] = {"cpp.simdlen": 1}
    if hasattr(config.cpp, "march"):
        return options | {"cpp.march": ""}
    # Older versions always compile for this processor, so they get a compiler that drops the flag.
    # Inductor tells compilers apart by their names, and keeps precompiled headers by their paths.
    compiler = get_cpp_compiler()
    wrapper = Path(cache_dir(), f"portable-{Path(compiler).name}")
    with atomic_path(wrapper) as scratch:
        scratch.write_text(_WITHOUT_NATIVE_ARCH.format(compiler=shlex.quote(compiler)))
        scratch.chmod(0o700)
    return options | {"cpp.cxx": (str(wrapper),)}
