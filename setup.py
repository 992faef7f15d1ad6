"""Builds the Cython kernels; everything else is in pyproject.toml."""

import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("cython_ext/spikeband_kernels")
# Fused multiply-adds are written out in the source. Left to the compiler, they could differ
# between the unrolled and the remaining turns of a loop, and so with how a stream is cut.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-ffp-contract=off"]

setup(
    ext_modules=cythonize(
        [
            Extension(
                f"spikeband_kernels.{source.stem}",
                [source.as_posix()],
                include_dirs=[KERNELS.as_posix()],
                depends=[header.as_posix() for header in KERNELS.glob("*.h")],
                extra_compile_args=FLAGS,
            )
            for source in sorted(KERNELS.glob("*.pyx"))
        ],
        language_level=3,
    )
)
