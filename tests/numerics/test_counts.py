import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from rolling_smc.numerics.counts import negative_binomial, poisson
from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.tiles import TILE, load, store
from rolling_smc.numerics.tracing import traced

NORMALS = np.append(np.random.default_rng(0).standard_normal(10 * TILE - 2), [-5.5, 5.5])
LAWS = [(0.05, 0.3), (2.5, 0.5), (40.0, 0.02), (3000.0, 0.7)]


@traced
def both(successes, chance, normal):
    return poisson(successes + 0 * normal, normal), negative_binomial(successes, chance, normal)


@kernel
def compiled(successes, chance, normals, out):
    for tile in range(len(normals)):
        first, second = both(successes, chance, load(normals, tile))
        store(first, out, 0, tile)
        store(second, out, 1, tile)


@pytest.mark.parametrize(("successes", "chance"), LAWS)
def test_draws_are_scipys_quantiles_on_arrays_and_compiled(successes, chance):
    laws = stats.poisson(successes), stats.nbinom(successes, chance)
    expected = [law.ppf(ndtr(NORMALS)) for law in laws]
    out = np.empty((2, 10, TILE))
    compiled(successes, chance, NORMALS.reshape(10, TILE), out)
    for drawn in (both(successes, chance, NORMALS), out.reshape(2, -1)):
        np.testing.assert_array_equal(drawn[0], expected[0])
        # The third law is wide enough for the expansion.
        np.testing.assert_allclose(
            drawn[1], expected[1], atol=(laws[1].std() > 300) * 0.1 * laws[1].std()
        )


def test_wild_parameters_return_at_once():
    with np.errstate(all="ignore"):
        drawn = poisson(np.array([0.0, 1e12, np.inf, np.nan]), np.full(4, 8.0))
    assert drawn[0] == 0
    assert drawn[1] == pytest.approx(1e12 + 8e6, abs=20)
    assert not np.isfinite(drawn[2:]).any()
