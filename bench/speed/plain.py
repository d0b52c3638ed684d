"""The fixed-effects lag model in plain NumPy and SciPy, as a careful user would write it."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import splu


def factorise(system):
    return splu(
        sparse.csc_array(system),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def fixed_effects_lag(data: pd.DataFrame, matrix, ids, keys: list[str], outcome: str, regressors: list[str]):
    """Return the estimates and their standard errors, by the transformation approach."""
    n = matrix.shape[0]
    cube = (
        data.set_index(keys)[[outcome, *regressors]]
        .unstack()
        .loc[ids]
        .to_numpy()
        .reshape(n, len(regressors) + 1, -1)
    )
    cube = cube - cube.mean(axis=2, keepdims=True)
    copies, eye = cube.shape[2] - 1, sparse.eye_array(n)
    weights = sparse.diags_array(1 / matrix.sum(axis=1)) @ matrix
    x = cube[:, 1:].transpose(0, 2, 1).reshape(-1, len(regressors))
    both = np.column_stack([cube[:, 0].ravel(), (weights @ cube[:, 0]).ravel()])
    slopes = np.linalg.solve(x.T @ x, x.T @ both)
    squares = (both - x @ slopes).T @ (both - x @ slopes)

    def loss(a):
        logdet = np.log(factorise(eye - a * weights).U.diagonal()).sum()
        return n / 2 * np.log([1, -a] @ squares @ [1, -a]) - logdet

    a = optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), method="bounded", options={"xatol": 1e-8}).x
    beta, sigma2 = slopes @ [1, -a], [1, -a] @ squares @ [1, -a] / (n * copies)
    g = factorise(eye - a * weights).solve(weights.toarray())
    z = np.column_stack([x, (g @ (x @ beta).reshape(n, -1)).ravel(), np.zeros(len(x))])
    information = z.T @ z / sigma2
    information[-2:, -2:] += copies * np.array(
        [[np.sum(g * (g + g.T)), np.trace(g) / sigma2], [np.trace(g) / sigma2, n / 2 / sigma2**2]]
    )
    return np.array([*beta, a, sigma2]), np.sqrt(np.diag(np.linalg.inv(information)))
