"""The joint covariance of the moment estimators, by the delta method.

To first order, each estimate is a linear form in the innovations plus a combination of the sample
moments. With endogenous regressors, the moments in turn inherit the error of the regression that
gave their residuals (Kelejian and Prucha 2010).
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import eye_array

from spdpd._moments import forms
from spdpd._moments.estimate import Estimate, expectations, sample_moments
from spdpd._moments.system import BETWEEN, WITHIN, System
from spdpd._types import Array

# A standard error needs no more digits.
_SOLVE_TOLERANCE = 1e-6


def covariance(system: System, found: Estimate, cov_type: str) -> Array:
    """Of the coefficients, then the spatial coefficient if there is one, then each part's variance."""
    inherited = _inherited(system, found)
    response = _response(system, found)
    count, extra = system.count, inherited.shape[1]
    # The scores: errors of the coefficients, errors of the sources, and moments over their variance.
    mapping = block_diag(np.eye(count), response @ np.hstack([inherited, np.eye(len(inherited))]))
    quadratic = np.kron(np.diag(1 / system.sizes), forms.normal_covariance(system.error))
    if cov_type == "information" and not extra:
        return mapping @ block_diag(found.regression.covariance, quadratic) @ mapping.T

    sums = [system.within_sum(part_sums, found, WITHIN, cov_type)]
    if BETWEEN in system.parts:
        sums.append(part_sums(system, found, BETWEEN, cov_type))
    if cov_type == "clustered":
        first, second = zip(*sums, strict=True)
        terms = np.vstack([sum(first), *second])
        scores = terms @ terms.T
    else:
        products, squares = zip(*sums, strict=True)
        scores = block_diag(np.tensordot(found.variances, products, axes=1), quadratic)
        if cov_type == "qml":
            scores += _excess(system, found, np.array(squares))
    return mapping @ scores @ mapping.T


def _response(system: System, found: Estimate) -> Array:
    """The derivatives of the spatial coefficient and the variances in the relative moments."""
    variances, means = found.variances, expectations(system.error)
    slopes = np.kron(np.eye(len(variances)), -means[:, None])
    weights = [v**2 * weight for v, weight in zip(variances, found.weights, strict=True)]
    if system.error:
        turns = [part @ [0, 1, 2 * found.error] / v for part, v in zip(found.moments, variances, strict=True)]
        slopes = np.column_stack([np.concatenate(turns), slopes])
    equations = slopes.T @ block_diag(*weights)
    equations /= np.abs(equations).max(axis=1, keepdims=True)
    response = -np.linalg.solve(equations @ slopes, equations)
    response[-len(variances) :] *= variances[:, None]
    return response


def _inherited(system: System, found: Estimate) -> Array:
    """The derivatives of each part's relative moments in its source's endogenous coefficients."""
    # The exogenous coefficients move along as their errors do, or the result would depend on the origin of y.
    columns = found.regression.covariance[:, system.endogenous]
    scales = np.sqrt(columns[system.endogenous].diagonal())
    steps = np.linalg.solve(columns[system.endogenous] / np.outer(scales, scales), (columns / scales).T)
    blocks = []
    for p in system.parts:
        block = np.zeros((len(found.moments[p]), len(system.endogenous)))
        centre = found.sources[p].coefficients
        for i, step in enumerate(steps):
            # The moments are quadratic in the coefficients, so a central difference is exact.
            change = sample_moments(system, p, centre + step) - sample_moments(system, p, centre - step)
            block[:, i] = change @ found.error**forms.POWERS / (2 * scales[i] * found.variances[p])
        blocks.append(block)
    return block_diag(*blocks)


def _linear_forms(system: System, found: Estimate, part: int) -> Array:
    """One row per linear score: its coefficients on this part of the innovations."""
    width = 1 if part == BETWEEN else system.periods_held
    rows = np.zeros((system.count + len(system.parts) * len(system.endogenous), system.n, width))
    for row, combination in zip(rows, found.regression.influence[part].T, strict=False):
        row[:] = system.block(part, combination)
    wanted = [(source, j) for source in found.sources for j in system.endogenous]
    for row, (source, j) in zip(rows[system.count :], wanted, strict=True):
        if j in source.kept and source.influence[part].any():
            row[:] = system.block(part, source.influence[part][:, source.kept.index(j)])
            if found.source_error is None:
                row[:] = _unfilter(system, found.error, row)
    return rows.reshape(len(rows), system.n * width)


def _unfilter(system: System, coefficient: float, block: Array) -> Array:
    """Turn coefficients on the disturbances into coefficients on the innovations."""
    error = system.error
    if error is None:
        return block
    if error.admits(coefficient):
        return error.solve(coefficient, block, transposed=True, tolerance=_SOLVE_TOLERANCE, steady=True)
    from scipy.sparse.linalg import splu

    # Beyond the interval the matrix is indefinite, and needs pivoting.
    return splu((eye_array(error.n) - coefficient * error.transposed).tocsc()).solve(block)


def _innovations(system: System, found: Estimate, part: int) -> Array:
    return system.residuals(part, found.regression.coefficients, found.error)


def part_sums(system: System, found: Estimate, part: int, cov_type: str) -> tuple[Array, Array | None]:
    """What a covariance needs of one part, summed over the periods.

    For clustering, each unit's terms in the linear scores and in the moments. Otherwise the products of the
    linear forms and, for ``"qml"``, each unit's sum of squares.
    """
    linear = _linear_forms(system, found, part)
    if cov_type == "information":
        return linear @ linear.T, None
    innovations = _innovations(system, found, part)
    if cov_type == "qml":
        return linear @ linear.T, np.einsum("it,it->i", innovations, innovations)
    return (
        np.einsum("kit,it->ki", linear.reshape(len(linear), *innovations.shape), innovations),
        forms.martingale_terms(innovations, system.error) / (system.sizes[part] * found.variances[part]),
    )


def _excess(system: System, found: Estimate, squares: Array) -> Array:
    """What skewness and kurtosis add.

    They act only through each unit's sum of squares in each part and its mean, so the moments of
    those are estimated directly, and the cumulants of the two error components are never separated.
    """
    squares = squares / squares.mean(axis=1, keepdims=True) - 1
    diagonals = forms.diagonals(system.error, system.n) / system.n
    kurtosis = squares @ squares.T / system.n - np.diag(2 * system.n / system.sizes)
    first = system.count + len(system.parts) * len(system.endogenous)
    excess = block_diag(np.zeros((first, first)), np.kron(kurtosis, diagonals @ diagonals.T))
    if BETWEEN in system.parts:
        skewness = squares @ _innovations(system, found, BETWEEN) / system.n
        excess[first:, :first] = np.kron(skewness, diagonals @ _linear_forms(system, found, BETWEEN).T)
        excess[:first, first:] = excess[first:, :first].T
    return excess
