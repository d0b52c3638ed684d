"""The time that an import takes."""

import os
import subprocess
import sys
import tempfile

from bench.report import table
from bench.speed.common import measure

IMPORTS = {
    "spdpd": "spdpd",
    "The libraries that it loads: pandas, and SciPy's sparse, linalg and special": (
        "pandas, scipy.sparse, scipy.linalg, scipy.special"
    ),
    "spreg": "spreg",
    "pyfixest": "pyfixest",
}


def section() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        # As after an installation, the bytecode is already compiled: by a first, untimed run.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        for label, modules in IMPORTS.items():

            def work(modules=modules):
                return subprocess.run([sys.executable, "-c", f"import {modules}"], env=settings, check=False)

            if not work().returncode:
                rows.append([label, measure(work, 12)])
    return "### Import\n\nIn a new interpreter.\n\n" + table(["", "Time"], rows)
