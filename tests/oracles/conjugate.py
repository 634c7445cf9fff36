"""The exact posterior of `linear-gaussian`, by dense linear algebra."""

from functools import cache

import numpy as np
from scipy import linalg, special, stats

SHAPE, SCALE, MEAN_FACTOR, PERSISTENCE = 2.5, 0.025, 10, 0.25


@cache
def _covariance(length):
    """Of observations around mu, in units of sigma2."""
    return linalg.toeplitz(2 * PERSISTENCE ** np.arange(length) / (1 - PERSISTENCE**2)) + np.eye(
        length
    )


def exact(values):
    """The laws of mu, sigma2 and the next value, and the log evidence. NaN is missing."""
    seen = np.flatnonzero(~np.isnan(values))
    y, joint = values[seen], _covariance(len(values) + 1) + MEAN_FACTOR
    factor = linalg.cho_factor(joint[np.ix_(seen, seen)])
    shape, scale = SHAPE + len(y) / 2, SCALE + y @ linalg.cho_solve(factor, y) / 2

    def student(covariances, variance):
        gain = linalg.cho_solve(factor, covariances)
        spread = np.sqrt((variance - gain @ covariances) * scale / shape)
        return stats.t(2 * shape, gain @ y, spread)

    return {
        "mu": student(np.full(len(y), MEAN_FACTOR), MEAN_FACTOR),
        "sigma2": stats.invgamma(shape, scale=scale),
        "next": student(joint[-1, seen], joint[-1, -1]),
        "log_evidence": special.gammaln(shape)
        - special.gammaln(SHAPE)
        + SHAPE * np.log(SCALE)
        - shape * np.log(scale)
        - len(y) / 2 * np.log(2 * np.pi)
        - np.log(np.diag(factor[0])).sum(),
    }
