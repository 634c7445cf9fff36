import math

import numpy as np
import pytest
from scipy import special

from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.lanes import TraceError
from rolling_smc.numerics.tiles import TILE, load, store
from rolling_smc.numerics.tracing import Static, traced


@traced
def call(formula, x):
    return formula(x)


@kernel
def apply(formula, values, out):
    for tile in range(len(values)):
        store(call(formula, load(values, tile)), out, tile)


def compiled(name, formula, values):
    tiles = np.resize(values, (-(-len(values) // TILE), TILE))
    out = np.empty_like(tiles)
    apply(Static(formula, name), tiles, out)
    return out.ravel()[: len(values)]


WIDE = np.linspace(-80, 80, 20_001)
POSITIVE = np.geomspace(1e-30, 1e30, 20_001)
NEAR_ZERO = np.concatenate([np.geomspace(1e-20, 30, 5000), -np.geomspace(1e-20, 0.99, 5000)])
# Each with its arguments, and its largest relative error in units of the precision's epsilon.
CASES = {
    "exp": (np.exp, WIDE, 4),
    "log": (np.log, np.concatenate([POSITIVE, np.linspace(0.5, 2, 1000)]), 4),
    "log1p": (np.log1p, NEAR_ZERO, 4),
    "expm1": (np.expm1, NEAR_ZERO, 8),
    "tanh": (np.tanh, NEAR_ZERO, 8),
    # Squaring x loses x^2 / 2 epsilons in the exponent.
    "ndtr": (special.ndtr, np.linspace(-12, 8, 20_001), 200),
    "mixed": (lambda x: np.where(x > 1, x**2.5, 2.0**x) + x**-2, np.linspace(0.1, 9, 999), 16),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_numpy_and_scipy(name, dtype):
    formula, values, epsilons = CASES[name]
    values = values.astype(dtype)
    np.testing.assert_allclose(
        compiled(name, formula, values),
        formula(values.astype(float)),
        rtol=epsilons * np.finfo(dtype).eps,
    )


def test_log_gamma():
    values = np.geomspace(1e-6, 1e9, 5000)
    result = compiled("gammaln", special.gammaln, values)
    np.testing.assert_allclose(result, special.gammaln(values), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["exp", "log", "log1p", "ndtr"])
def test_limits_and_nan(name, dtype):
    formula = CASES[name][0]
    values = np.array([-np.inf, -1e30, 0, np.inf, np.nan], dtype)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(name, formula, values), formula(values), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [(math.exp, "np.exp"), (lambda x: 1 if x > 0 else 0, "np.where"), (np.sinc, "sinc cannot")],
)
def test_a_formula_that_cannot_compile_says_what_to_write(formula, advice):
    with pytest.raises(TraceError, match=advice):
        compiled(f"refused-{advice}", formula, np.ones(3))
