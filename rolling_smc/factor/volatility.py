"""One of the univariate models into which the factor model splits, given loadings and factors."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from rolling_smc.mcmc.guide import CENTRE, SPREAD, fit_guide, guide_space, innovation_law, nodes_of
from rolling_smc.mcmc.guided import GuidedMove
from rolling_smc.mcmc.move import Context
from rolling_smc.mcmc.population import Population
from rolling_smc.mcmc.proposal import StudentProposal
from rolling_smc.models.compiled import initial_moments, load_parameters, load_row, next_moments
from rolling_smc.numerics.elementary import sqrt
from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.tiles import TILE, scratch, store

_REMEMBERED_SWEEPS = 32
_RECENTRINGS = 2


@kernel
def _recentre(model: Any, theta: Any, rows: Any, nodes: Any, guide: Any, unused: Any) -> None:
    """Move each lane's nodes to the mean and spread of the guide that they give."""
    p = load_parameters(model, theta)
    fit_guide(model, p, rows, unused, 0, len(rows), nodes, guide)
    (mean, sd), inherited = initial_moments(model, p), 0.0
    for t in range(len(rows)):
        shift, width, _ = innovation_law(mean, sd, nodes, guide, t)
        centre, spread = mean + sd * shift, width * sqrt(sd * sd + width * width * inherited)
        store(centre, nodes, t, CENTRE)
        store(spread, nodes, t, SPREAD)
        row = load_row(model, rows, t)
        mean, sd = next_moments(model, p, centre, row)
        reach = next_moments(model, p, centre + spread, row)[0] - mean
        inherited = reach * reach


class Volatility:
    """Every chain's parameters and path, for one series' errors or for one factor.

    The chains fill one tile. Each has errors of its own, so `rows` is [step, field, lane].
    """

    def __init__(self, context: Context, population: Population, steps: int) -> None:
        self.context, self.population, self.steps = context, population, steps
        self._recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED_SWEEPS)
        self._move: GuidedMove | None = None

    @property
    def path(self) -> np.ndarray:
        """A view of the log variances [step, 1, lane]."""
        return self.population.paths[0]

    def forget(self) -> None:
        """Start the tuning again, as after a spell in which the chains were far from home."""
        self._recent.clear()
        self._move = None

    def sweep(self, rows: np.ndarray, tune: bool) -> None:
        population, context = self.population, self.context
        self._recent.append(population.flat_theta())
        if self._move is None:
            self._move, tune = GuidedMove(context, rows), True
        self._move.rows = rows
        if tune:
            self._move.adapt(population)
            # Fitted to so few chains alone, a proposal would lean toward each one's own position.
            theta = np.hstack(self._recent)
            weight = np.full(theta.shape[1], 1 / theta.shape[1])
            self._move.proposal = StudentProposal(context.model, theta, weight, len(rows))
            self._typical = (
                np.median(theta, axis=1, keepdims=True).repeat(TILE, 1).astype(rows.dtype)
            )
            self.follow()
        self._move.nodes = self._own_nodes(rows)
        self._move.sweep(population)

    def follow(self) -> None:
        """Note where the states are now, as the guides' starting point."""
        at = self.population
        self._nodes = nodes_of(at.store, at.weight, at.start, at.length)

    def _own_nodes(self, rows: np.ndarray) -> np.ndarray:
        """For each chain. They may depend on its errors, but not on its path or its parameters."""
        nodes = scratch("nodes by chain", (len(rows), 2, TILE), rows.dtype)
        nodes[...] = self._nodes[..., None]
        guide, _, unused = guide_space(len(rows), rows.dtype)
        for _ in range(_RECENTRINGS):
            _recentre(self.context.compiled, self._typical, rows, nodes, guide, unused)
        return nodes

    def slide(self, last_error: np.ndarray, drop: bool) -> np.ndarray:
        """Go one observation further by the transition. Gives the new log variance."""
        model, population = self.context.model, self.population
        p, rng = model.parameters(population.flat_theta()), self.context.stream.generator()
        x, y = self.path[-1, 0], last_error
        for _ in range(self.steps):
            x, y = model.draw_next(p, x, y, lambda: rng.standard_normal(len(x))), model.missing()
            population.extend(x[None, None, None])
            if drop:
                population.shorten(population.paths[:, :0])
        return x
