"""Use an installed spdpd as a newcomer would: the demo, then a fit from CSV, Parquet and Excel files."""

import json
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import spdpd
from spdpd import simulate


def run(*arguments):
    command = shutil.which("spdpd", path=sysconfig.get_path("scripts"))
    return subprocess.run([command, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def main():
    assert Path(__file__).resolve().parents[1] / "spdpd" != Path(spdpd.__file__).resolve().parent
    print(run("demo"))
    weights = simulate.irregular_map(200)
    data = simulate.panel(weights, 5, {"x": 1.0, "spatial_lag": 0.4}, seed=1)
    expected = spdpd.FixedEffects("y ~ x", data, weights, unit="unit", time="time").fit().params
    links = weights.matrix.tocoo()
    with tempfile.TemporaryDirectory() as folder:
        edges = Path(folder, "weights.csv")
        pd.DataFrame({"from": links.row, "to": links.col}).to_csv(edges, index=False)
        for suffix, write in {"csv": data.to_csv, "parquet": data.to_parquet, "xlsx": data.to_excel}.items():
            write(path := Path(folder, f"panel.{suffix}"))
            flags = ["--formula", "y ~ x", "--unit", "unit", "--time", "time", "--json"]
            params = json.loads(run("fit", path, "--weights", edges, *flags))["params"]
            np.testing.assert_allclose([params[name] for name in expected.index], expected, rtol=1e-6)
            print(f"The fit from {suffix} equals the fit from Python.")


if __name__ == "__main__":
    main()
