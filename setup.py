"""Builds the Cython kernels and ships the examples; everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_py import build_py

KERNELS = Path("cython_ext/spikeband_kernels")
# Fused multiply-adds are written out in the source. Left to the compiler, they could differ
# between the unrolled and the remaining turns of a loop, and so with how a stream is cut.
FLAGS = ["/O2", "/fp:precise"] if sys.platform == "win32" else ["-O3", "-ffp-contract=off", "-g0"]


class BuildWithExamples(build_py):
    """`spikeband init` writes these out."""

    def run(self) -> None:
        super().run()
        for folder in () if self.editable_mode else ("configs", "protocols", "replay_data"):
            self.copy_tree(folder, str(Path(self.build_lib, "spikeband_clients", "shipped", folder)))


setup(
    cmdclass={"build_py": BuildWithExamples},
    options={"build_ext": {"parallel": os.cpu_count()}},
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
        include_path=[str(KERNELS.parent)],
        # Elsewhere a worker starts by running this file again.
        nthreads=os.cpu_count() if sys.platform == "linux" and sys.version_info < (3, 14) else 0,
    ),
)
