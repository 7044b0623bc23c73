"""Builds the Cython modules. All other metadata is in pyproject.toml.

QNFAST_CHECKED=1 turns on bounds checks, and QNFAST_SANITIZE=1 the address sanitizer.
On Windows, CC=clang-cl gives the vector kernels, which MSVC cannot compile.
"""

import gc
import hashlib
import multiprocessing
import os
import shutil
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from Cython.Compiler import Options
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("src")
KERNELS = SOURCE / "qnfast" / "_kernels"
CHECKED = os.environ.get("QNFAST_CHECKED") == "1"
SANITIZE = os.environ.get("QNFAST_SANITIZE") == "1"
GENERATED = Path("build") / ("checked" if CHECKED else "cython")
SHARED = "qnfast._cyutility"  # one copy of Cython's memoryview code for all modules

# Never -ffast-math, which deletes NaN checks, nor -march=native: dispatch.c dispatches at run time.
FLAGS = ["-g0", "-fno-math-errno", "-fno-trapping-math", "-ftree-vectorize", "-fstrict-aliasing"]
FLAGS += ["-fno-inline-functions"]  # but for those marked inline: it saves an eighth of the build
LINK_FLAGS = ["-pthread"]
if SANITIZE:
    FLAGS += ["-O1", "-g1", "-fsanitize=address", "-fno-omit-frame-pointer"]
    LINK_FLAGS += ["-fsanitize=address"]
MSVC_FLAGS = ["/O2", "/std:c11"]
# -O2 would take half as long again over these modules, and gain at most 3% of any solve.
AT_O1 = ("constrained.driver", "covariance.driver", "interior", "matrices")
AT_O1 += ("diagnosis", "exposed", "_protocol.driver", "machine")
Options.buffer_max_dims = 4  # up to three axes, and a memoryview takes 112 bytes instead of 208


def extension(name: str, sources: list[Path], level: str = "-O2") -> Extension:
    shared = [KERNELS / header for header in ("simd.h", "lanes.h", "clock.h")]
    headers = KERNELS.glob("*.h") if len(sources) > 1 else shared
    return Extension(
        name,
        [path.as_posix() for path in sources],
        include_dirs=[np.get_include(), str(KERNELS)],
        depends=[path.as_posix() for path in headers],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[level, *FLAGS],
        extra_link_args=LINK_FLAGS,
    )


def module(path: Path) -> Extension:
    name = ".".join(path.relative_to(SOURCE).with_suffix("").parts)
    if path == KERNELS / "vectors.pyx":
        return extension(name, [path, KERNELS / "dispatch.c", KERNELS / "threads.c"], "-O3")
    built = extension(name, [path], "-O1" if name.endswith(AT_O1) else "-O2")
    if name == "qnfast._protocol.driver":  # it tags a checkpoint's exact part with the source
        sources = sorted(p for p in SOURCE.rglob("*") if p.suffix in (".pyx", ".pxi", ".pxd", ".h"))
        digest = hashlib.sha256(b"".join(p.read_bytes() for p in sources)).hexdigest()
        built.define_macros.append(("QN_SOURCE_DIGEST", f"0x{digest[:16]}ULL"))
        built.depends = [p.as_posix() for p in sources]
    return built


class ParallelBuild(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            self.compiler.initialize()  # here, and not by several threads at once
            if "clang-cl" in (name := os.environ.get("CC", "")):
                self.compiler.cc = shutil.which(name) or sys.exit(f"CC={name} is not on the path")
            for built in self.extensions:
                built.extra_compile_args, built.extra_link_args = MSVC_FLAGS, []
        # The largest first, so that no core idles at the end.
        self.extensions.sort(
            key=lambda built: -len(built.sources) * os.path.getsize(built.sources[0])
        )
        super().build_extensions()


if __name__ == "__main__":
    gc.disable()  # which Cython would spend a third of its time in
    GENERATED.mkdir(parents=True, exist_ok=True)
    setup(
        cmdclass={"build_ext": ParallelBuild},
        ext_modules=cythonize(
            [module(path) for path in sorted(SOURCE.rglob("*.pyx"))]
            + [extension(SHARED, [GENERATED / "_cyutility.c"], "-O1")],
            build_dir=str(GENERATED),
            include_path=[str(SOURCE)],
            # Only a forked worker keeps `Options`. Any other would give views another layout.
            nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
            shared_utility_qualified_name=SHARED,
            compiler_directives={
                "language_level": 3,
                "boundscheck": CHECKED,
                "initializedcheck": CHECKED,
                "wraparound": False,
                "cdivision": True,
                "auto_pickle": False,
                "freethreading_compatible": True,
                # No compiled function is public. These four leave out a third of the generated C.
                "binding": False,
                "always_allow_keywords": False,
                "optimize.unpack_method_calls": False,
                "emit_code_comments": False,
            },
        ),
    )
