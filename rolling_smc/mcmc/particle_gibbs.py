"""Particle Gibbs with backward simulation: a new path, then new parameters given that path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rolling_smc.mcmc.candidates import cloud_space
from rolling_smc.mcmc.conditional_smc import filter_forward, simulate_backward
from rolling_smc.mcmc.density import log_path_density
from rolling_smc.mcmc.move import Context, Move, retuned
from rolling_smc.mcmc.population import Population
from rolling_smc.mcmc.proposal import constrain, unconstrain
from rolling_smc.mcmc.regression import draw_coefficients
from rolling_smc.models.compiled import load_parameters
from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.random import subkey
from rolling_smc.numerics.threads import Span
from rolling_smc.numerics.tiles import TILE, from_tiles, to_tiles

_CANDIDATES = 16
_ROUNDS = 3


@kernel
def _redraw_paths(
    model: Any,
    particles: Span,
    theta: Any,
    paths: Any,
    offset: int,
    rows: Any,
    cloud: Any,
    key: int,
) -> None:
    for particle in range(*particles):
        tile, lane = divmod(particle, TILE)
        p, path = load_parameters(model, theta[tile, :, lane]), paths[tile, offset:, :, lane]
        filter_forward(model, p, rows, path, 0, len(rows), cloud, subkey(key, particle, 0))
        simulate_backward(model, p, rows, 0, cloud, subkey(key, particle, 1), path)


class ParametersGivenPath:
    """Random-walk Metropolis on one parameter at a time, which needs no conjugate prior.

    It moves those at the positions in `block` (by default all), then any regression coefficients.
    """

    def __init__(
        self, context: Context, rows: np.ndarray, block: Sequence[int] | None = None
    ) -> None:
        self._context, self._rows = context, rows
        count = len(context.model.priors) - len(context.model.coefficients)
        self._block = [k for k in range(count) if block is None or k in block]
        self._sizes = np.empty(0)
        self._acceptance = np.empty(0)

    def adapt(self, population: Population) -> None:
        if self._acceptance.size:
            pairs = zip(self._sizes, self._acceptance, strict=True)
            self._sizes = np.array([retuned(*pair, target=0.44) for pair in pairs])
        else:
            free, _ = unconstrain(self._context.model, population.flat_theta())
            self._sizes = np.maximum(free.std(axis=1), 1e-6)

    def _log_target(self, population: Population, theta: np.ndarray) -> np.ndarray:
        model, tiled = self._context.model, to_tiles(theta, self._rows.dtype)
        log_density = log_path_density(self._context, population, self._rows, tiled)
        log_prior = model.log_prior(theta) + unconstrain(model, theta)[1]
        return from_tiles(log_density, population.size) + log_prior

    @np.errstate(invalid="ignore")
    def update(self, population: Population) -> float:
        model, rng = self._context.model, self._context.stream.generator()
        theta = population.flat_theta()
        current = self._log_target(population, theta)
        self._acceptance = np.zeros(len(theta))
        for k in self._block * _ROUNDS:
            free, _ = unconstrain(model, theta)
            free[k] += self._sizes[k] * rng.standard_normal(population.size)
            trial = theta.copy()
            trial[k] = constrain(model, free)[k]
            proposed = self._log_target(population, trial)
            accept = -rng.exponential(size=population.size) < proposed - current
            accept &= proposed < math.inf
            theta, current = np.where(accept, trial, theta), np.where(accept, proposed, current)
            self._acceptance[k] += accept.mean() / _ROUNDS
        population.theta = to_tiles(theta, self._rows.dtype)
        drawn = draw_coefficients(self._context, population, self._rows)
        return float(self._acceptance[self._block].mean()) if self._block else drawn


class ParticleGibbsMove(Move):
    most_sweeps = 20

    def __init__(self, context: Context, rows: np.ndarray) -> None:
        super().__init__(context, rows)
        self._parameters = ParametersGivenPath(context, rows)

    def adapt(self, population: Population) -> None:
        self._parameters.adapt(population)

    def sweep(self, population: Population) -> float:
        context, rows, key = self.context, self.rows, self.context.stream.key()
        size = context.candidates or _CANDIDATES
        shared = (population.theta, population.store, population.start, rows)

        def work(particles: Span) -> None:
            cloud = cloud_space(context.model, len(rows), size)
            _redraw_paths(context.compiled, particles, *shared, cloud, key)

        context.threads.run(work, population.size, population.size * len(rows) * size)
        return self._parameters.update(population)
