"""What differs in Python between the versions of torch that are supported."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

# torch 2.16 no longer has these as `torch.jit.script` and so on.
from torch.jit._script import script
from torch.jit._serialization import load as load_script
from torch.jit._serialization import save as save_script

from .atomic_write import atomic_path

__all__ = ["load_script", "portable_code_options", "save_script", "script"]

_WITHOUT_NATIVE_ARCH = """#!/bin/sh
for word; do
  shift
  [ "$word" = -march=native ] || set -- "$@" "$word"
done
exec {compiler} "$@"
"""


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
