"""Monte Carlo studies, in one process or spread by joblib."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from spdpd._errors import DataError
from spdpd._progress import Progress, Setting

Task = Callable[[np.random.Generator], Any]
Row = dict[Any, Any]

# Few enough that a batch reuses the work cached on its copy of the weights, enough to even out the load.
_BATCHES_PER_WORKER = 4


def replicate(
    task: Task, replications: int, *, seed: int = 0, n_jobs: int | None = None, progress: Setting = "auto"
) -> pd.DataFrame:
    """Run a random experiment many times.

    Parameters
    ----------
    task : callable
        Takes a ``numpy.random.Generator`` and returns named numbers, as a dict or a Series.
    replications : int
        Number of runs. Each has a random stream that depends only on ``seed`` and its own number, so the
        workers do not affect the results, and a longer study extends a shorter one.
    seed : int
        Root of the streams.
    n_jobs : int, optional
        Number of joblib workers, or -1 for one per processor. By default, whatever
        ``joblib.parallel_config`` says (a Dask cluster, for one), and otherwise this process alone.
    progress : bool or "auto"
        Whether to count the runs on standard error; ``"auto"`` does so for long studies that someone watches.

    Returns
    -------
    DataFrame
        One row per replication.

    Examples
    --------
    >>> import spdpd
    >>> def task(rng):
    ...     return {"mean": rng.standard_normal(100).mean()}
    >>> draws = spdpd.simulate.replicate(task, 200, seed=0)
    >>> print(draws.shape, f"{draws['mean'].std():.1f}")
    (200, 1) 0.1
    """
    if replications < 1:
        raise DataError(f"`replications` must be at least 1, not {replications}.")
    # Nobody can have configured joblib without importing it.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        done: Iterable[list[Row]] = (_run_batch(task, seed, [number]) for number in range(replications))
    else:
        done = _in_parallel(task, replications, seed, n_jobs)
    rows = []
    with Progress("Replications", replications, progress) as shown:
        for row in chain.from_iterable(done):
            rows.append(row)
            shown.tick()
    return pd.DataFrame(rows).rename_axis("replication")


def _in_parallel(task: Task, replications: int, seed: int, n_jobs: int | None) -> Iterable[list[Row]]:
    try:
        from joblib import Parallel, delayed, effective_n_jobs
    except ImportError as error:
        raise ImportError("Parallel studies need joblib. Install it, or pass n_jobs=1.") from error
    size = math.ceil(replications / (_BATCHES_PER_WORKER * effective_n_jobs(n_jobs)))
    batches = (range(start, min(start + size, replications)) for start in range(0, replications, size))
    try:
        workers = Parallel(n_jobs, batch_size=1, return_as="generator")
    except ValueError:
        # Some backends hand their results back only at the end.
        workers = Parallel(n_jobs, batch_size=1)
    return workers(delayed(_run_batch)(task, seed, batch) for batch in batches)


def _run_batch(task: Task, seed: int, numbers: Iterable[int]) -> list[Row]:
    rows = []
    for number in numbers:
        try:
            rows.append(dict(task(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))))
        except Exception as error:
            error.add_note(f"Raised in replication {number} of the study with seed {seed}.")
            raise
    return rows


@dataclass(frozen=True, repr=False)
class Study:
    """The fits of a Monte Carlo study or a bootstrap.

    Attributes
    ----------
    estimates, std_errors : DataFrame
        One row per replication and one column per parameter.
    truth : Series
        The values that generated the data.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights.lattice(5, 5)
    >>> def experiment(rng):
    ...     data = spdpd.simulate.panel(w, 4, {"x": 1.0}, seed=rng)
    ...     return spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> study = spdpd.simulate.monte_carlo(experiment, {"x": 1.0}, 5)
    >>> study.estimates.columns.tolist(), len(study.estimates)
    (['x', 'spatial_lag', 'sigma2'], 5)
    """

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    truth: pd.Series

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each parameter that has a true value.

        The columns are ``truth``, ``bias``, ``sd`` (the spread of the estimates), ``rmse``, ``std_error``
        (the mean reported one) and ``coverage`` (of normal intervals at ``level``; an interval without a
        standard error counts as a miss).

        Examples
        --------
        >>> import spdpd
        >>> import pandas as pd
        >>> study = spdpd.simulate.Study(
        ...     estimates=pd.DataFrame({"x": [0.9, 1.1, 1.0, 1.4]}),
        ...     std_errors=pd.DataFrame({"x": [0.1, 0.1, 0.1, 0.1]}),
        ...     truth=pd.Series({"x": 1.0}),
        ... )
        >>> study.summary().loc["x", ["bias", "coverage"]].round(2).tolist()
        [0.1, 0.75]
        """
        names = self.estimates.columns.intersection(self.truth.index)
        errors = self.estimates[names] - self.truth[names]
        return pd.DataFrame(
            {
                "truth": self.truth[names],
                "bias": errors.mean(),
                "sd": errors.std(),
                "rmse": (errors**2).mean() ** 0.5,
                "std_error": self.std_errors[names].mean(),
                "coverage": (errors.abs() <= ndtri((1 + level) / 2) * self.std_errors[names]).mean(),
            }
        )

    def __repr__(self) -> str:
        return f"Study of {len(self.estimates)} replications\n{self.summary().round(4)}"


def monte_carlo(
    experiment: Task,
    truth: Mapping[str, float],
    replications: int,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: Setting = "auto",
) -> Study:
    """Study an estimator's bias, spread and coverage.

    Parameters
    ----------
    experiment : callable
        Takes a ``numpy.random.Generator``, draws data and returns their fit.
    truth : mapping
        True values by parameter name.
    replications, seed, n_jobs, progress
        As in `replicate`.

    Returns
    -------
    Study

    Examples
    --------
    >>> import spdpd
    >>> w, truth = spdpd.Weights.lattice(10, 10), {"x": 1.0, "spatial_lag": 0.4}
    >>> def experiment(rng):
    ...     data = spdpd.simulate.panel(w, 5, truth, seed=rng)
    ...     return spdpd.FixedEffects("y ~ x", data, w, unit="unit", time="time").fit()
    >>> study = spdpd.simulate.monte_carlo(experiment, truth, 20, seed=0)
    >>> study.estimates[["x", "spatial_lag"]].mean().round(1).tolist()
    [1.0, 0.4]
    """
    rows = replicate(partial(_record, experiment), replications, seed=seed, n_jobs=n_jobs, progress=progress)
    rows = rows.set_axis(pd.Index(list(rows.columns)), axis=1)
    estimates, std_errors = (pd.DataFrame(rows[kind]) for kind in ("estimate", "std_error"))
    return Study(estimates, std_errors, pd.Series(dict(truth), dtype=float))


def _record(experiment: Task, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    fit = experiment(rng)
    parts = {"estimate": fit.params, "std_error": fit.std_errors}
    return {(kind, name): value for kind, values in parts.items() for name, value in values.items()}
