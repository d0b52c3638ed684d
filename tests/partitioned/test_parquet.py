"""The path of a Parquet file or folder, in memory and in blocks."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import spdpd
from spdpd import Dynamic, FixedEffects
from spdpd._cli import main
from spdpd._files.parquet import RowGroup
from spdpd._models.relatives import relative
from tests.partitioned.support import DATA, KEYS, W, assert_same, message, write_by_period

dd = pytest.importorskip("dask.dataframe")

SORTED = DATA.sort_values(["time", "unit"], ignore_index=True)
NAMED = spdpd.Weights(W.matrix, [f"cell {unit:03}" for unit in W.ids])
RICH = SORTED.assign(
    unit=[f"cell {unit:03}" for unit in SORTED["unit"]],
    time=pd.to_datetime(
        {"year": 2001 + (SORTED["time"] + 8) // 12, "month": (SORTED["time"] + 8) % 12 + 1, "day": 1}
    ),
    year=2001 + (SORTED["time"] + 8) // 12,
    kind=pd.Categorical(np.where(SORTED["v"] > 0, "wet", "dry"), ["wet", "dry"]),
    z=SORTED["z"].astype("Float64"),
)


@pytest.fixture
def small_memory(monkeypatch):
    """Less than the panel needs, and more than the weights do."""
    monkeypatch.setenv("SPDPD_MEMORY_GB", "0.00005")


def like_spark(path):
    RICH.to_parquet(path, partition_cols=["year"], index=False)
    (path / "_SUCCESS").touch()
    (path / "year=2001" / ".part-0.parquet.crc").write_bytes(b"crc")
    (path / "_temporary").mkdir()
    (path / "_temporary" / "part-0.parquet").write_bytes(b"half")


def by_month(path):
    RICH.assign(time=RICH["time"].dt.strftime("%Y/%m/%d")).to_parquet(
        path, partition_cols=["time"], index=False
    )


def with_an_empty_file(path):
    write_by_period(RICH.astype({"unit": "category"}), path)
    RICH.iloc[:0].to_parquet(path / "empty.parquet", index=False)


LAYOUTS = {
    "a file for each period": with_an_empty_file,
    "folders by year": like_spark,
    "folders by period": by_month,
    "row groups across periods": lambda path: RICH.to_parquet(path, row_group_size=130),
    "rows by unit": lambda path: RICH.sort_values("unit").to_parquet(path, row_group_size=130),
    "periods of pandas": lambda path: write_by_period(RICH.assign(time=RICH["time"].dt.to_period("M")), path),
    "plain dates": lambda path: write_by_period(RICH.assign(time=RICH["time"].dt.date), path),
}
EXPECTED = FixedEffects("y ~ x + z + kind + year", RICH, NAMED, **KEYS).fit()


def test_lagged_outcomes_come_from_the_file_before(tmp_path, small_memory):
    fit = Dynamic("y ~ x", write_by_period(SORTED, tmp_path), W, **KEYS).fit()
    assert_same(fit, Dynamic("y ~ x", SORTED, W, **KEYS).fit())
    assert fit.resids.npartitions == 9


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_as_people_lay_them_out(layout, tmp_path, monkeypatch):
    LAYOUTS[layout](path := tmp_path / "panel")
    whole = FixedEffects("y ~ x + z + kind + year", str(path), NAMED, **KEYS).fit()
    assert_same(whole, EXPECTED)
    monkeypatch.setattr("spdpd._partitioned.opening.limit", lambda: 1)
    fit = FixedEffects("y ~ x + z + kind + year", path, NAMED, **KEYS).fit()
    assert_same(fit, EXPECTED)
    if layout in ("folders by year", "rows by unit"):
        pd.testing.assert_series_equal(fit.resids.compute(), whole.resids, atol=1e-8, check_index_type=False)


def test_a_saved_index_names_the_units_and_periods(tmp_path, monkeypatch):
    data = SORTED.set_index(["unit", "time"])
    data.to_parquet(path := tmp_path / "panel.parquet", row_group_size=W.n)
    expected = FixedEffects("y ~ x", data, W).fit()
    pd.testing.assert_series_equal(FixedEffects("y ~ x", path, W).fit().resids, expected.resids)
    monkeypatch.setenv("SPDPD_MEMORY_GB", "0.00005")
    pd.testing.assert_series_equal(FixedEffects("y ~ x", path, W).fit().resids.compute(), expected.resids)


@pytest.fixture
def reads(monkeypatch):
    """The name of a column, for each time that it is read from a row group."""
    names, read = [], RowGroup.read

    def counted(group, columns, indexed=False):
        names.extend(columns)
        return read(group, columns, indexed)

    monkeypatch.setattr(RowGroup, "read", counted)
    return names


@pytest.mark.filterwarnings("ignore::spdpd.SpdpdWarning")
@pytest.mark.parametrize(
    ("model", "options", "fit_options", "passes"),
    [
        (FixedEffects, {}, {}, 2),
        (FixedEffects, {"effects": "twoway", "error": True}, {}, 2),
        (FixedEffects, {"lag": False, "error": True}, {}, 1),
        (spdpd.GeneralizedMoments, {"lag": True}, {}, 2),
        (Dynamic, {}, {}, 3),
        (Dynamic, {}, {"bias_correction": "analytic"}, 3),
        (Dynamic, {}, {"bias_correction": "analytic", "cov_type": "clustered"}, 3),
        (Dynamic, {}, {"bias_correction": "fixed-T", "cov_type": "clustered"}, 2),
    ],
)
def test_the_passes_of_a_fit_serve_its_summary_too(
    model, options, fit_options, passes, tmp_path, small_memory, reads
):
    fit = model("y ~ x", write_by_period(SORTED, tmp_path), W, **KEYS, **options).fit(**fit_options)
    summary = str(fit.summary())
    # The first period of a dynamic model has only an outcome.
    assert reads.count("x") == passes * (8 if model is Dynamic else 9)
    assert summary == str(model("y ~ x", SORTED, W, **KEYS, **options).fit(**fit_options).summary())


def test_files_by_period_take_two_passes_over_the_needed_columns(tmp_path, small_memory, reads):
    fit = FixedEffects("y ~ x", write_by_period(SORTED, tmp_path), W, **KEYS, durbin=True).fit("qml")
    assert_same(fit, FixedEffects("y ~ x", SORTED, W, **KEYS, durbin=True).fit("qml"))
    assert set(reads) == {"unit", "x", "y"}
    assert reads.count("x") == reads.count("y") == 2 * 9
    # Once to join the weights, and then once for each thread at most: the other files repeat those bytes.
    assert reads.count("unit") <= 1 + spdpd.get_threads()


def test_a_path_that_fits_in_memory_does_all_that_a_frame_does(tmp_path):
    data = SORTED.assign(state=SORTED["unit"] // 2).drop(5)
    data.to_parquet(path := tmp_path / "panel.parquet")
    fit, expected = (
        FixedEffects("y ~ lag(x)", table, W, **KEYS, unbalanced="missing").fit(clusters="state")
        for table in (path, data)
    )
    assert_same(fit, expected)
    pd.testing.assert_series_equal(fit.predict(), expected.predict())
    assert_same(
        relative(fit, spdpd.Pooled).fit(clusters="state"),
        relative(expected, spdpd.Pooled).fit(clusters="state"),
    )
    assert "Did you mean 'state'?" in message(
        lambda: FixedEffects("y ~ stat", path, W, **KEYS, unbalanced="missing")
    )


def test_without_dask_a_path_that_fits_works_and_one_that_does_not_names_the_extra(tmp_path):
    SORTED.to_parquet(tmp_path / "panel.parquet")
    code = (
        "import os, sys; sys.modules.update(dask=None, distributed=None); import spdpd\n"
        "w = spdpd.Weights.lattice(9, 8)\n"
        "fit = lambda: spdpd.Pooled('y ~ x', sys.argv[1], w, unit='unit', time='time')\n"
        "print(fit().fit().nobs); os.environ['SPDPD_MEMORY_GB'] = '0.00005'; fit()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "panel.parquet"], capture_output=True, text=True
    )
    assert done.stdout == f"{len(SORTED)}\n"
    assert "DataError" in done.stderr and "pip install 'spdpd[dask]'" in done.stderr


def test_what_cannot_be_read_in_blocks_says_why_it_is_not_read_whole(tmp_path, small_memory):
    text = message(lambda: FixedEffects("y ~ x", write_by_period(SORTED, tmp_path), W, **KEYS, ma=True))
    assert "SPDPD_MEMORY_GB" in text and "moving-average" in text


@pytest.mark.parametrize("damage", ["truncated", "pages", "column"])
@pytest.mark.parametrize("way", ["in memory", "in blocks", "through Dask"])
def test_an_unreadable_file_is_named(damage, way, tmp_path, monkeypatch):
    bad = write_by_period(SORTED, tmp_path) / "part.5.parquet"
    raw = bad.read_bytes()
    if damage == "column":
        pd.read_parquet(bad).drop(columns="x").to_parquet(bad)
    else:
        bad.write_bytes(raw[:900] if damage == "truncated" else raw[:4] + bytes(2500) + raw[2504:])
    if way == "in blocks":
        monkeypatch.setenv("SPDPD_MEMORY_GB", "0.00005")
    data = dd.read_parquet(tmp_path) if way == "through Dask" else tmp_path
    text = message(lambda: FixedEffects("y ~ x", data, W, **KEYS))
    # Dask fills a column that a file lacks with NaN.
    assert "part.5.parquet" in text or ((way, damage) == ("through Dask", "column") and "period 5" in text)


@pytest.mark.parametrize("memory", ["1", "0.00005"])
def test_two_columns_of_one_name(memory, tmp_path, monkeypatch):
    table = pa.table(SORTED).rename_columns({"z": "x"}).replace_schema_metadata()
    parquet.write_table(table, path := tmp_path / "panel.parquet", row_group_size=W.n)
    monkeypatch.setenv("SPDPD_MEMORY_GB", memory)
    assert "several columns are named 'x'" in message(lambda: FixedEffects("y ~ x", path, W, **KEYS))


def test_paths_that_hold_no_parquet(tmp_path):
    def fit(path):
        return FixedEffects("y ~ x", path, W, **KEYS)

    assert "holds no Parquet files" in message(lambda: fit(tmp_path))
    assert "Read it with pandas" in message(lambda: fit("panel.csv"))
    with pytest.raises(FileNotFoundError):
        fit(tmp_path / "absent.parquet")
    (write_by_period(SORTED, tmp_path) / "more.csv").write_text("unit,time")
    with pytest.warns(spdpd.DataWarning, match="more.csv"):
        fit(tmp_path)


@pytest.mark.parametrize("pattern", ["*/*.parquet", "year=200[12]", "**/*.parquet", "**", "*"])
def test_a_pattern_reads_the_files_that_it_matches(pattern, tmp_path, monkeypatch):
    like_spark(folder := tmp_path / "panel [final]")
    for limit in (2**40, 1):
        monkeypatch.setattr("spdpd._partitioned.opening.limit", lambda limit=limit: limit)
        assert_same(FixedEffects("y ~ x + z + kind + year", folder / pattern, NAMED, **KEYS).fit(), EXPECTED)


def test_a_pattern_leaves_the_other_files_out_and_must_match_some(tmp_path, monkeypatch):
    monkeypatch.chdir(write_by_period(SORTED, tmp_path))
    expected = FixedEffects("y ~ x", SORTED[SORTED["time"] < 4], W, **KEYS).fit()
    assert_same(FixedEffects("y ~ x", "part.[0-3].parquet", W, **KEYS).fit(), expected)
    with pytest.raises(FileNotFoundError, match=r"No file matches this pattern: '\*.pq'"):
        FixedEffects("y ~ x", "*.pq", W, **KEYS)


@pytest.fixture
def command(tmp_path):
    write_by_period(SORTED.rename(columns={"x": "X"}), tmp_path / "panel")
    W.write(tmp_path / "w.gal")
    flags = ["--formula", "y ~ x", "--unit", "unit", "--time", "time"]
    return ["fit", str(tmp_path / "panel"), "--weights", str(tmp_path / "w.gal"), *flags]


@pytest.mark.parametrize("memory", ["1", "0.00005"])
def test_the_command_line_takes_a_folder(memory, command, capsys, monkeypatch):
    monkeypatch.setenv("SPDPD_MEMORY_GB", memory)
    assert main([*command, "--json", "--impacts", "--subset-weights", "--progress"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["params"] == pytest.approx(
        FixedEffects("y ~ x", SORTED, W, **KEYS).fit().params.to_dict()
    )
    assert ("Pass 1 over the data" in err) == (memory != "1")


def test_the_command_line_takes_a_pattern_in_quotes(command, capsys, small_memory):
    _, folder, *flags = command
    assert main(["fit", f"{folder}/part.[0-3].parquet", *flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == 4 * W.n
    assert main(["fit", f"{folder}/part.0.parquet", f"{folder}/part.1.parquet", *flags]) == 2
    assert "in quotes" in capsys.readouterr().err


def test_the_command_line_refuses_before_any_reading(command, capsys, small_memory, tmp_path, reads):
    for arguments, reason in (
        ([*command, "--clusters", "v"], "all residuals"),
        ([*command, "--cov-type", "driscoll-kraay", "--subset-weights"], "all residuals"),
        ([*command, "--lags", "2"], "all residuals"),
        ([*command, "--impacts-by", "variable"], "whole panel"),
        (["report", *command[1:], "--output", str(tmp_path / "page.html")], "whole panel"),
    ):
        assert main([*arguments, "--progress"]) != 0
        err = capsys.readouterr().err
        assert reason in err and "Pass 1" not in err
    assert not reads
