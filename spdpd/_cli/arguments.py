"""The commands and their flags."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction
from typing import Any, NoReturn

import spdpd

MODELS = {
    "fixed": "FixedEffects",
    "pooled": "Pooled",
    "random": "RandomEffects",
    "between": "Between",
    "gm": "GeneralizedMoments",
    "dynamic": "Dynamic",
    "dynamic-error": "DynamicError",
}
SPATIAL = {
    "lag": "a spatial lag of the outcome",
    "error": "spatially autoregressive disturbances",
    "ma": "spatial moving-average disturbances",
    "effect_error": "spatially autoregressive random effects (--structure general)",
    "effect_ma": "spatial moving-average random effects (--structure general)",
}
_SWITCHES = {
    "serial": "AR(1) disturbances",
    "time_effects": "fixed period effects (dynamic-error)",
    "time_lag": "the last period's outcome",
    "space_time_lag": "the spatial lag of the last period's outcome",
    "heteroskedastic": "estimates that stay consistent under unequal variances",
}
TERM_LISTS = {
    "durbin": "spatial lags of these regressors; of all, if none is named",
    "endog": "endogenous regressors (gm)",
    "instruments": "their instruments (gm)",
}
_CHOICES = {
    "effects": ("individual", "time", "twoway", "random", "none"),
    "approach": ("transformation", "direct", "unified"),
    "structure": ("kkp", "anselin", "general"),
    "weighting": ("full", "partial", "initial"),
    "initial": ("exogenous", "endogenous"),
    "unbalanced": ("raise", "missing", "absent", "drop_units"),
}
_FIT_CHOICES = {
    "cov_type": ("information", "observed", "qml", "clustered", "driscoll-kraay"),
    "logdet": ("auto", "exact", "chebyshev", "barry-pace"),
    "bias_correction": ("auto", "analytic", "fixed-T", "none"),
}
TABLE_FORMATS = (".docx", ".xlsx", ".tex", ".html", ".md", ".csv")
MODEL_OPTIONS = (*SPATIAL, *_SWITCHES, *TERM_LISTS, *_CHOICES, "iterations", "absorb", "obs_weights")
FIT_OPTIONS = (*_FIT_CHOICES, "clusters", "lags", "seed", "progress")


class UsageError(ValueError):
    """The flags make no sense."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and ".parquet" in message:
            raise UsageError(
                "DATA is one path. Name the folder, or put a pattern in quotes: 'panel/*.parquet'."
            )
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def flag(option: str) -> str:
    """Spell an option of the Python interface as a flag."""
    return "--" + option.replace("_", "-")


def _add_fit(parser: ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a long table: CSV, TSV, Stata, Excel, or a Parquet file, folder or pattern",
    )
    parser.add_argument(
        "--weights",
        required=True,
        action="append",
        metavar="[PERIOD=]FILE",
        help="GeoDa, Stata, MATLAB, ArcGIS, text, Excel and more; once for each period if they change",
    )
    parser.add_argument("--formula", required=True, help="such as 'y ~ x + log(z)'")
    parser.add_argument("--unit", required=True, metavar="COLUMN", help="the column of unit ids")
    parser.add_argument("--time", required=True, metavar="COLUMN", help="the column of periods")
    parser.add_argument("--model", choices=MODELS, default="fixed", help="default: fixed")
    parser.add_argument("--json", action="store_true", help="print JSON instead of the summary")
    parser.add_argument(
        "--impacts",
        nargs="?",
        const="short",
        choices=("short", "long"),
        help="add the impacts of the regressors",
    )
    parser.add_argument(
        "--impacts-by",
        "--by",
        choices=("term", "variable"),
        help="impacts of each term, or of each column through its squares and interactions",
    )
    parser.add_argument("--save", metavar="FILE", help=f"write the summary too: {', '.join(TABLE_FORMATS)}")

    # An option that is not given stays out of the namespace, so that each model keeps its own default.
    model = parser.add_argument_group("model options", "Defaults are the model's.", argument_default=SUPPRESS)
    for option, meaning in (SPATIAL | _SWITCHES).items():
        model.add_argument(flag(option), action=BooleanOptionalAction, help=meaning)
    for option in SPATIAL:
        model.add_argument(
            f"{flag(option)}-weights", metavar="FILE", help=f"{flag(option)}, with its own weights"
        )
    for option, meaning in TERM_LISTS.items():
        model.add_argument(flag(option), nargs="*", action="extend", metavar="TERM", help=meaning)
    model.add_argument("--iterations", type=int, metavar="N", help="further rounds of moments and GLS (gm)")
    model.add_argument(
        "--absorb",
        action="append",
        metavar="TERM",
        help="further effects, such as state:year or 'fips[year]'; may be repeated",
    )
    model.add_argument("--obs-weights", metavar="COLUMN", help="the precision of each observation")
    fitting = parser.add_argument_group("fit options", argument_default=SUPPRESS)
    for group, options in ((model, _CHOICES), (fitting, _FIT_CHOICES)):
        for option, choices in options.items():
            group.add_argument(flag(option), choices=choices)
    fitting.add_argument("--clusters", metavar="COLUMN", help="groups of units (--cov-type clustered)")
    fitting.add_argument("--lags", type=int, metavar="N", help="autocovariances (--cov-type driscoll-kraay)")
    fitting.add_argument("--seed", type=int, help="seed of the approximate log-determinants")
    fitting.add_argument("--progress", action=BooleanOptionalAction, help="show progress on standard error")

    reading = parser.add_argument_group("reading the files")
    reading.add_argument(
        "--normalize", choices=("row", "spectral", "minmax", "none"), default="row", help="default: row"
    )
    reading.add_argument("--subset-weights", action="store_true", help="cut the weights to the data's units")
    reading.add_argument("--separator", metavar="CHARACTER", help="between the data's cells; 'tab' for a tab")
    reading.add_argument("--sheet", metavar="NAME", help="the sheet that holds the data")
    reading.add_argument(
        "--weights-sheet", metavar="NAME", help="the sheet or MATLAB variable of the weights"
    )
    reading.add_argument(
        "--weights-ids",
        "--ids",
        nargs="*",
        metavar="ID",
        help="the unit of each row of the weights: a list, or a file with one on each line; with neither, "
        "the units in the order in which the data lists them",
    )
    reading.add_argument(
        "--weights-binary", "--binary", action="store_true", help="give every link the weight 1"
    )
    for prefix, what in (("--", "data"), ("--weights-", "weights")):
        reading.add_argument(
            f"{prefix}encoding", metavar="NAME", help=f"code page of the {what}, such as cp1251"
        )
        reading.add_argument(
            f"{prefix}decimal", choices=(".", ","), metavar="MARK", help=f"'.' or ',' in the {what}"
        )


def build_parser() -> ArgumentParser:
    """Declare the command line."""
    parser = _Parser(prog="spdpd", description="Spatial panel econometrics.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"spdpd {spdpd.__version__}")
    commands: Any = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model to a data file and a weights file", allow_abbrev=False)
    _add_fit(fit)
    fit.add_argument("--scheduler", metavar="ADDRESS", help="the Dask cluster that is to read Parquet data")
    report = commands.add_parser(
        "report", help="write the whole analysis as one web page", allow_abbrev=False
    )
    report.add_argument("--output", required=True, metavar="FILE.html", help="the page to write")
    _add_fit(report)
    report.set_defaults(scheduler=None)
    demo = commands.add_parser("demo", help="fit a simulated county-sized panel", allow_abbrev=False)
    demo.add_argument("--seed", type=int, default=0, help="seed of the simulation")
    for command in (fit, report, demo):
        command.add_argument("--threads", type=int, metavar="N", help="default: every usable processor")
    return parser
