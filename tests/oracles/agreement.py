"""Comparisons of a posterior with the truth, and of a rolling run with a batch fit."""

import numpy as np

from rolling_smc import fit
from rolling_smc.forecasting.posterior import describe


def assert_recovers(result, truth):
    """The truth lies within the posterior's central 99.8%, and the chains have mixed."""
    summary = result.summary()
    assert summary["r_hat"].max() < 1.1
    for name in summary.index:
        assert 0.001 < np.mean(result.draws[name] < truth[name]) < 0.999, name


def assert_agrees_with_a_fit(estimator, model, window, **options):
    """Means within 0.3 posterior standard deviations, spreads within 30%, evidence within 1.

    Each side has an effective size of a few hundred, so 0.3 is about four standard errors.
    """
    batch, posterior = fit(window, model, **options), estimator.posterior()
    mean, sd = describe(posterior.draws.to_numpy().T, posterior.weights)[:, :2].T
    summary = batch.summary()
    gaps, ratios = (mean - summary["mean"]) / summary["sd"], sd / summary["sd"]
    evidence = estimator.row()["log_evidence"] - batch.log_evidence
    print(f"gap {gaps.abs().max():.2f}, sd ratio {ratios.min():.2f} to {ratios.max():.2f}")
    print(f"evidence {evidence:+.2f}, batch ESS {summary['ess'].min():.0f}")
    assert gaps.abs().max() < 0.3
    assert np.abs(np.log(ratios)).max() < np.log(1.3)
    assert abs(evidence) < 1
    return batch
