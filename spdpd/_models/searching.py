"""From the maximum of a likelihood to estimates, with warnings where it needs a second look."""

from __future__ import annotations

import numpy as np

from spdpd._errors import AccuracyWarning, ConvergenceWarning, DataError
from spdpd._inference.cautions import boundary_note
from spdpd._inference.estimates import Estimates, Settings
from spdpd._likelihood.search import NOWHERE_FINITE, PROMISE, Likelihood, Optimum
from spdpd._linalg.matrix import EXACT_UNITS
from spdpd._linalg.resolvents import Known
from spdpd._notes import Note
from spdpd._progress import Progress
from spdpd._structure.filters import Filters
from spdpd._structure.names import sign


def search(likelihood: Likelihood, filters: Filters, settings: Settings) -> Estimates:
    """Maximise a likelihood."""
    with Progress("Likelihood search", None, settings.progress) as progress:
        likelihood.tick = progress.tick
        optimum = likelihood.maximise()
    if not np.isfinite(optimum.value):
        raise DataError(NOWHERE_FINITE)
    methods = {axis.log_det.method for axis in likelihood.axes if axis.log_det and axis.weight}
    methods |= {part.method for part in likelihood.approximations}
    method = min(methods - {"exact"}, default="exact")
    error = 0.0 if method == "exact" else optimum.error
    notes = []
    if not optimum.converged:
        message = "The search did not converge; the estimates may not be the maximum. Simplify the model."
        notes.append(Note(message, ConvergenceWarning))
    if not error <= PROMISE:
        message = (
            f"The {method} log-determinant may have moved the estimates by {error:.2g} standard errors. "
            "Use logdet='auto' or 'exact'."
        )
        notes.append(Note(message, AccuracyWarning))
    return Estimates(
        params=likelihood.estimates(optimum.point),
        loglik=optimum.value,
        size=likelihood.size,
        converged=optimum.converged,
        logdet_method=method,
        numerical_error=error,
        traces=_known_traces(likelihood, optimum, filters, settings),
        notes=(*notes, *_boundary_notes(likelihood, optimum), *_rival_notes(likelihood, optimum)),
    )


def _boundary_notes(likelihood: Likelihood, optimum: Optimum) -> list[Note]:
    notes = []
    for axis, value in zip(likelihood.axes, optimum.point, strict=True):
        if axis.on_boundary(value):
            notes.append(boundary_note(axis.parameter(value), value))
    return notes


def _rival_notes(likelihood: Likelihood, optimum: Optimum) -> list[Note]:
    if not optimum.rivals:
        return []
    rival = optimum.rivals[0]
    pairs = zip(likelihood.axes, rival.point, strict=True)
    where = ", ".join(f"{axis.name} = {a:.3f}" for axis, a in pairs if not axis.unit)
    message = (
        "The likelihood has a second local maximum, a close rival only "
        f"{abs(optimum.value - rival.value):.2f} lower"
    )
    return [Note(f"{message}, at {where}." if where else f"{message}.")]


def _known_traces(likelihood: Likelihood, optimum: Optimum, filters: Filters, settings: Settings) -> Known:
    # Where standard errors are approximate anyway, a series that was good enough for the estimates serves.
    rough = likelihood.n > EXACT_UNITS and settings.logdet != "exact" and optimum.error <= PROMISE
    known = {}
    for axis, value in zip(likelihood.axes, optimum.point.tolist(), strict=True):
        a = sign(axis.name) * value
        if axis.log_det and axis.weight and (rough or axis.log_det.corrected_at(a)):
            known[filters.spaces[axis.name], a] = axis.log_det.slopes(a)
    return known
