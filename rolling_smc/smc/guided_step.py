"""Awaya and Omori's idealised step (Algorithm 2), with the guide for the block's posterior.

The block is mapped to standard normals under the old window's guide and back under the new one's.
The change in the guide's weight corrects the difference, so the step is exact.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rolling_smc.mcmc.guide import (
    CENTRE,
    SPREAD,
    fit_guide,
    guide_space,
    innovation_law,
    nodes_of,
    walk,
)
from rolling_smc.mcmc.population import Population
from rolling_smc.models.compiled import initial_moments, load_parameters, load_row, next_moments
from rolling_smc.numerics.elementary import sqrt
from rolling_smc.numerics.jit import kernel
from rolling_smc.numerics.random import normals, subkey
from rolling_smc.numerics.threads import Span
from rolling_smc.numerics.tiles import TILE, load, store, sum_lanes
from rolling_smc.numerics.tracing import traced
from rolling_smc.smc.step import Block, WindowStep

_MOST_REFITS = 10
_SETTLED = 0.25  # Nodes that move by less than this many spreads are where they should be.


@kernel
def _add(
    model: Any,
    tiles: Span,
    theta: Any,
    paths: Any,
    offset: int,
    rows: Any,
    old_nodes: Any,
    new_nodes: Any,
    key: int,
    space: Any,
    block: Any,
    log_factor: Any,
) -> None:
    guide, noise, _ = space
    old_rows, stop, kept = rows[:-1], len(rows), len(new_nodes) - 1
    start = stop - 1 - kept
    for tile in range(*tiles):
        p, path = load_parameters(model, theta[tile]), paths[tile, offset:]
        fit_guide(model, p, old_rows, path, start, stop - 1, old_nodes, guide)
        old = walk(model, p, old_rows, path, start, stop - 1, old_nodes, guide, noise, None)
        store(normals(p[0], subkey(key, tile)), noise, kept)
        fit_guide(model, p, rows, path, start, stop, new_nodes, guide)
        new = walk(model, p, rows, path, start, stop, new_nodes, guide, noise, block[tile])
        store(new - old, log_factor, tile)


@traced
def _merged_noise(model: Any, p: Any, row: Any, nodes: Any, guide: Any, noise: Any) -> Any:
    """Rotate the first two normals into one that places the second state and one to discard."""
    centre, spread = load(nodes, 0, CENTRE), load(nodes, 0, SPREAD)
    first_mean, first_sd = initial_moments(model, p)
    _, first_width, _ = innovation_law(first_mean, first_sd, nodes, guide, 0)
    mean, sd = next_moments(model, p, centre, row)
    slope = (next_moments(model, p, centre + spread, row)[0] - mean) / spread
    _, width, _ = innovation_law(mean, sd, nodes, guide, 1)
    inherited = width * slope * first_sd * first_width
    return (inherited * load(noise, 0) + sd * load(noise, 1)) / sqrt(inherited**2 + sd**2)


@kernel
def _drop(
    model: Any,
    tiles: Span,
    theta: Any,
    paths: Any,
    offset: int,
    rows: Any,
    old_nodes: Any,
    new_nodes: Any,
    _key: int,
    space: Any,
    block: Any,
    log_factor: Any,
) -> None:
    guide, noise, _ = space
    new_rows, kept = rows[1:], len(new_nodes)
    for tile in range(*tiles):
        p, path = load_parameters(model, theta[tile]), paths[tile, offset:]
        fit_guide(model, p, rows, path, 0, kept + 1, old_nodes, guide)
        old = walk(model, p, rows, path, 0, kept + 1, old_nodes, guide, noise, None)
        store(_merged_noise(model, p, load_row(model, rows, 0), old_nodes, guide, noise), noise, 1)
        fit_guide(model, p, new_rows, path[1:], 0, kept, new_nodes, guide)
        new = walk(model, p, new_rows, path[1:], 0, kept, new_nodes, guide, noise[1:], block[tile])
        store(new - old, log_factor, tile)


@traced
def _mean_and_spread(states: Any, t: Any) -> Any:
    x = load(states, 0, t, 0)
    mean = sum_lanes(x) / TILE
    return mean, sqrt(sum_lanes((x - mean) ** 2) / TILE)


@kernel
def _follow_pilot(paths: Any, first: int, old_nodes: Any, block: Any, new_nodes: Any) -> float:
    """Move the nodes as the first tile moved, which is far less noisy than where it now lies.

    A state that is new is compared with the one before it. Gives the largest move, in spreads.
    """
    largest = 0.0
    for step in range(len(new_nodes)):
        old = min(step, len(old_nodes) - 1)
        old_mean, old_spread = _mean_and_spread(paths, first + old)
        new_mean, new_spread = _mean_and_spread(block, step)
        centre = old_nodes[old, CENTRE] + new_mean - old_mean
        if math.isfinite(centre) and old_spread > 0:
            move = abs(centre - new_nodes[step, CENTRE]) / old_nodes[old, SPREAD]
            largest = max(largest, move)
            stretch = min(max(new_spread / old_spread, 0.25), 4.0)
            new_nodes[step, CENTRE] = centre
            new_nodes[step, SPREAD] = old_nodes[old, SPREAD] * stretch
    return largest


class GuidedStep(WindowStep):
    def add(self, population: Population, rows: np.ndarray) -> Block:
        kept = min(self.block_length, population.length)
        known = max(kept, 1)
        first = population.start + population.length - known
        old_nodes = nodes_of(population.store, population.weight, first, known)
        new_nodes = np.concatenate([old_nodes[:kept], old_nodes[-1:]])
        block = self._empty_block(population, kept + 1, "newest")
        return self._remap(_add, population, rows, (old_nodes, new_nodes), block, first, old_nodes)

    def drop(self, population: Population, rows: np.ndarray) -> Block:
        kept = min(self.block_length, population.length - 1)
        old_nodes = nodes_of(population.store, population.weight, population.start, kept + 1)
        nodes, first = (old_nodes, old_nodes[1:].copy()), population.start + 1
        block = self._empty_block(population, kept, "oldest")
        return self._remap(_drop, population, rows, nodes, block, first, old_nodes[1:])

    def _remap(
        self,
        remap: Any,
        population: Population,
        rows: np.ndarray,
        nodes: tuple[np.ndarray, np.ndarray],
        block: Block,
        first: int,
        nodes_from_first: np.ndarray,
    ) -> Block:
        context, steps = self.context, len(nodes[1]) + 1
        shared = (population.theta, population.store, population.start, rows, *nodes)
        key = context.stream.key()

        def work(tiles: Span) -> None:
            remap(context.compiled, tiles, *shared, key, guide_space(steps, rows.dtype), *block)

        # The first tile goes ahead as a pilot, so that the new guide follows a large shock.
        for _ in range(_MOST_REFITS):
            work((0, 1))
            moved = _follow_pilot(population.store, first, nodes_from_first, block.states, nodes[1])
            if moved < _SETTLED:
                break
        context.threads.run(work, population.tiles, 2 * population.size * steps)
        return block
