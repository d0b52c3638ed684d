"""The Gaussian likelihood of a vector whose mean and covariance are written out in full.

A model is a function from named parameters to the mean and a list of (variance, loading) pairs: the
vector is its mean plus each loading times independent draws of that variance. Derivatives are taken by
the complex step, which is exact to rounding.
"""

import numpy as np
from scipy import stats


class Gaussian:
    def __init__(self, observed, model):
        self.observed, self.model = observed, model

    def moments(self, values):
        mean, components = self.model(values)
        return mean, sum(variance * loading @ loading.T for variance, loading in components)

    def loglik(self, values):
        mean, covariance = self.moments(dict(values))
        root = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return stats.multivariate_normal.logpdf(self.observed, mean, root)

    def derivatives(self, values):
        """The residual, the precision, and the derivatives of the mean and the covariance."""
        values = dict(values)
        mean, covariance = self.moments(values)
        stepped = [self.moments(values | {name: value + 1e-30j}) for name, value in values.items()]
        slopes, turns = (np.array(part).imag * 1e30 for part in zip(*stepped, strict=True))
        return self.observed - mean, np.linalg.inv(covariance), slopes, turns

    def score(self, values):
        residual, precision, slopes, turns = self.derivatives(values)
        weighted = precision @ residual
        return slopes @ weighted + np.tensordot(turns, np.outer(weighted, weighted) - precision) / 2

    def information(self, values):
        _, precision, slopes, turns = self.derivatives(values)
        scaled = precision @ turns
        return slopes @ precision @ slopes.T + np.einsum("iab,jba->ij", scaled, scaled) / 2

    def forms(self, values):
        """For each component, the linear coefficients and quadratic diagonals of the scores in its draws."""
        _, precision, slopes, turns = self.derivatives(values)
        weighted = [precision @ loading for _, loading in self.model(dict(values))[1]]
        return [(slopes @ block, np.sum(block * (turns @ block), axis=1) / 2) for block in weighted]


class Written(Gaussian):
    """A model that gives its mean and covariance directly."""

    def moments(self, values):
        return self.model(values)


def excess_terms(forms):
    """What a unit of each component's third cumulant, then of its fourth, adds to the scores' variance."""
    return np.array([term for b, d in forms for term in (b @ d.T + d @ b.T, d @ d.T)])


def maximise(likelihood, start, score=None):
    """Climb by Fisher scoring with quasi-Newton updates, until the step is below 1e-9."""
    score = score or likelihood.score
    values = dict(start)
    inverse, gradient = np.linalg.inv(likelihood.information(values)), score(values)
    for _ in range(200):
        step = inverse @ gradient
        if np.abs(step).max() < 1e-9:
            return values
        # No more than one standard error at a time, which keeps the search in the admissible range.
        step /= max(1, np.sqrt(abs(step @ gradient)))
        values = {name: value + change for (name, value), change in zip(values.items(), step, strict=True)}
        gradient, before = score(values), gradient
        change = before - gradient
        if step @ change > 0:
            shear = np.eye(len(step)) - np.outer(step, change) / (step @ change)
            inverse = shear @ inverse @ shear.T + np.outer(step, step) / (step @ change)
    raise AssertionError("The oracle's search did not converge.")


def score_test(likelihood, values, tested):
    """The LM statistic with the expected information, signed if it tests one parameter."""
    places = [list(values).index(name) for name in tested]
    score = likelihood.score(values)[places]
    variance = np.linalg.inv(likelihood.information(values))[np.ix_(places, places)]
    return score @ variance @ score if len(places) > 1 else score[0] * np.sqrt(variance[0, 0])
