"""Compile the catalog's optional kernel. If that fails, ICAT is installed without it.

Hatch runs this for a wheel and for an editable install. `python hatch_build.py` compiles the kernel
in a checkout, and fails if it cannot.
"""

import os
import runpy
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDER = Path("icat_plugin/treappad/tree/kernel")
LIBRARY = FOLDER / f"compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
_MODULE = ".".join((*FOLDER.parts, "compiled"))
# OpenSSL's newer interface costs as much again for hashes this short.
_FLAGS = ["-O2", "-fPIC", "-fno-strict-aliasing", "-DOPENSSL_API_COMPAT=0x10100000L"]
_HARDENING = ["-fstack-protector-strong", "-U_FORTIFY_SOURCE", "-D_FORTIFY_SOURCE=2"]
_LINK = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]


def compile_kernel(root: Path, target: Path, flags: Sequence[str] = ()) -> None:
    """Compile the kernel of the checkout at `root`. Heeds CC, CPPFLAGS, CFLAGS and LDFLAGS."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    given = [shlex.split(os.environ.get(name, "")) for name in ("CPPFLAGS", "CFLAGS", "LDFLAGS")]
    # Never leave the kernel of older sources, or write into one that a process has loaded.
    target.unlink(missing_ok=True)
    digest = runpy.run_path(str(root / FOLDER / "sources.py"))["digest_of_sources"](root / FOLDER)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "compiled.c")
        cython = [sys.executable, "-m", "cython", "--module-name", _MODULE]
        subprocess.run([*cython, FOLDER / "compiled.pyx", "-o", source], cwd=root, check=True)
        options = [*_FLAGS, *_HARDENING, *_LINK, f"-I{sysconfig.get_path('include')}"]
        options.append(f'-DICAT_SOURCES="{digest}"')
        options += [flag for group in (*given, flags) for flag in group]
        subprocess.run([*compiler, *options, source, "-o", target, "-lcrypto"], check=True)


class KernelHook(BuildHookInterface):
    """Adds the kernel to a wheel, or puts it beside its sources for an editable install."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile the kernel, or say why there will be none."""
        self._scratch = tempfile.TemporaryDirectory()
        root, is_editable = Path(self.root), version == "editable"
        target = root / LIBRARY if is_editable else Path(self._scratch.name, LIBRARY.name)
        try:
            compile_kernel(root, target)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"ICAT will use its plain Python tree, not a kernel: {error}")
            return
        if not is_editable:
            build_data["force_include"][str(target)] = str(LIBRARY)
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove what was compiled for the wheel."""
        self._scratch.cleanup()


if __name__ == "__main__":
    checkout = Path(__file__).resolve().parent
    compile_kernel(checkout, checkout / LIBRARY)
