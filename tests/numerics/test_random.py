import numpy as np
import pytest
from scipy import stats

from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.random import Stream, normals, subkey, uniform, uniforms
from rolling_smc.numerics.tiles import TILE, load, store

ROWS = 200_000


@kernel
def fill(key, gaussian, flat, single):
    for row in range(len(gaussian)):
        store(normals(load(gaussian, row), subkey(key, 0, row)), gaussian, row)
        store(uniforms(load(flat, row), subkey(key, 1, row)), flat, row)
        single[row] = uniform(subkey(key, 2, row))


@pytest.fixture(scope="module")
def draws():
    arrays = np.zeros((ROWS, TILE), np.float32), np.zeros((ROWS, TILE), np.float32), np.zeros(ROWS)
    fill(Stream(0).key(), *arrays)
    return arrays


def test_normals_have_the_right_law_tails_included(draws):
    edges = np.concatenate([[-np.inf], np.linspace(-4.6, 4.6, 185), [np.inf]])
    counts, _ = np.histogram(draws[0], edges)
    assert stats.chisquare(counts, np.diff(stats.norm.cdf(edges)) * draws[0].size).pvalue > 1e-3


def test_uniforms_are_flat_and_never_reach_the_ends(draws):
    for values in draws[1:]:
        assert 0 < values.min() < values.max() < 1
        assert stats.chisquare(np.histogram(values, 256, (0, 1))[0]).pvalue > 1e-3


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_and_neighbouring_rows_are_uncorrelated(draws, power):
    values = np.hstack([draws[0][1:], draws[0][:-1]]).astype(float) ** power
    correlations = np.corrcoef(values.T)[np.triu_indices(2 * TILE, 1)] * np.sqrt(ROWS)
    assert np.abs(correlations).max() < 5
    assert abs(correlations.std() - 1) < 0.05


def test_a_stream_continues_from_its_counter():
    stream = Stream(3)
    keys = [stream.key() for _ in range(3)]
    assert len({*keys, Stream(4).key()}) == 4
    assert Stream(3, used=2).key() == keys[2]
