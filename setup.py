"""Declares the compiled kernels; everything else is in pyproject.toml.

SPDPD_OPENMP=0 builds without OpenMP. SPDPD_CHECKED=1 turns on Cython's bounds checks.
"""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

CHECKED = os.environ.get("SPDPD_CHECKED") == "1"
OPENMP = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
# Cython's memoryview support is compiled once, into this module, instead of into every kernel.
RUNTIME = "spdpd._kernels._runtime"
# GCC would otherwise unroll the short loops over lanes first, and then vectorise the wrong loop.
KEEP_LANES = ["-fno-loop-unroll-and-jam", "-fdisable-tree-cunrolli"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": CHECKED,
    "initializedcheck": CHECKED,
    "wraparound": False,
    "cdivision": True,
}


class BuildKernels(build_ext):
    """Adds optimisation flags, and OpenMP where the compiler has it."""

    def accepts(self, code, compile_flags, link_flags=()):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text(code)
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=list(link_flags))
            except (CompileError, LinkError):
                return False
        return True

    def build_extensions(self):
        msvc = self.compiler.compiler_type == "msvc"
        flags = ["/O2"] if msvc else ["-O3", "-g0", "-fno-math-errno", "-fno-wrapv"]
        if not msvc and self.accepts("int main(void) { return 0; }\n", ["-Werror", *KEEP_LANES]):
            flags += KEEP_LANES
        openmp = (["/openmp"], []) if msvc else (["-fopenmp"], ["-fopenmp"])
        if os.environ.get("SPDPD_OPENMP") == "0" or not self.accepts(OPENMP, *openmp):
            openmp = ([], [])
        for extension in self.extensions:
            extension.extra_compile_args += flags + openmp[0]
            extension.extra_link_args += openmp[1]
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


extensions = [
    Extension(f"spdpd._kernels.{source.stem}", [source.as_posix()], include_dirs=["src_cython"])
    for source in sorted(Path("src_cython").glob("*.pyx"))
]
setup(
    ext_modules=cythonize(
        [*extensions, Extension(RUNTIME, [])],
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["src_cython"],
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
    ),
    cmdclass={"build_ext": BuildKernels},
)
