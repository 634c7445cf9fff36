"""The model contract: what a model tells the samplers.

A model's formulas are ordinary numpy arithmetic. They run on arrays, and they compile to vector
instructions by being run once on `Lanes`. Built-in ones choose with `np.where`; those of users may
also use `if` and `math` (see authoring.py). In them,

- `p` holds the parameters by name (`p.mu`), and in the observation's formulas any own `covariates`;
- `x` is the state: a number, or a tuple when `state_size` is above 1;
- `y` is the observation: a number, or a named tuple when `observed` has several names. Whatever is
  missing is NaN, and any regression mean has been taken off;
- each call of `normal()` gives a fresh standard normal. `scipy.special.ndtr(normal())` is uniform.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from rolling_smc.errors import InputError
from rolling_smc.models.priors import ConditionalNormal, Normal, Prior, Rescaled, as_prior
from rolling_smc.numerics.elementary import HALF_LOG_TWO_PI

NormalSource = Callable[[], Any]


@cache
def record_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Record", names, rename=True)


def log_normal(value: Any, mean: Any, sd: Any) -> Any:
    """The log density of a normal law."""
    return -0.5 * ((value - mean) * (1 / sd)) ** 2 - (np.log(sd) + HALF_LOG_TWO_PI)


class Model(ABC):
    """A state-space model with any transition. See `GaussianStateModel` for the usual case."""

    name: str = "custom"
    #: One for each parameter, in the order in which they are reported.
    priors: Mapping[str, Prior]
    #: Where a changed prior must lie. By default, inside the support of the default prior.
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    #: The first is the series itself. `log_rv` is the logarithm of the realized measure.
    observed: tuple[str, ...] = ("value",)
    state_size: int = 1
    #: The next state depends on a vector's first component alone, so CPHS can sort by that.
    first_is_enough: bool = False
    #: Returns are brought to a percent-like scale (see `units`), and runs of zeros are screened.
    observes_returns: bool = False
    #: Single precision is twice as fast. It suits states and observations of order one.
    precision: type[np.floating] = np.float64
    #: About how many steps the state needs to forget an observation.
    memory: int = 40
    #: Values to simulate from when none are given.
    typical: Mapping[str, float] = MappingProxyType({})
    #: The parameters that shape the error's law.
    error_parameters: tuple[str, ...] = ()
    #: Known columns of the data that the observation's formulas read, such as an exposure.
    covariates: tuple[str, ...] = ()
    #: The settings that the constructor takes by keyword and keeps as attributes.
    options: tuple[str, ...] = ()

    #: Whether the guided samplers can serve it. Its base class says.
    has_guide: bool = False
    # Set by `with_priors`, `with_regression` and `for_scale`.
    changed_priors: Mapping[str, Prior] = MappingProxyType({})
    has_intercept: bool = False
    has_regression: bool = False
    unit_changes: Mapping[str, tuple[float, float]] = MappingProxyType({})

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("rolling_smc."):
            from rolling_smc.models.authoring import adapt_formulas

            cls.name = vars(cls).get("name", cls.__name__)
            adapt_formulas(cls)

    # The state.

    @abstractmethod
    def draw_initial(self, p: Any, normal: NormalSource) -> Any:
        """The state at the window's start."""

    @abstractmethod
    def log_initial(self, p: Any, x: Any) -> Any: ...

    @abstractmethod
    def draw_next(self, p: Any, x: Any, y: Any, normal: NormalSource) -> Any:
        """The state after `x`, at which `y` was observed. `y` may be missing."""

    @abstractmethod
    def log_next(self, p: Any, x: Any, y: Any, x_next: Any) -> Any: ...

    def draw_previous(self, p: Any, x_next: Any, y: Any, normal: NormalSource) -> Any:
        """A proposal for the state before `x_next`. It affects efficiency, not the answer."""
        return self.draw_next(p, x_next, self.missing(), normal)

    def log_previous(self, p: Any, x_next: Any, y: Any, x: Any) -> Any:
        return self.log_next(p, x_next, self.missing(), x)

    def draw_between(self, p: Any, before: Any, after: Any, normal: NormalSource) -> Any:
        """Particle rejuvenation's proposal for the state that lies between two others."""
        return self.draw_next(p, before, self.missing(), normal)

    def log_between(self, p: Any, before: Any, after: Any, x: Any) -> Any:
        return self.log_next(p, before, self.missing(), x)

    def derive(self, p: Any, x: Any, y: Any, x_next: Any) -> Any:
        """For a degenerate transition: `x_next`, with the components that the rest decide redone.

        `log_next` is then the density of the rest alone.
        """
        return x_next

    def reported(self, p: Any, x: Any) -> Mapping[str, Any]:
        """Figures of the latest state, whose posterior means join the forecast columns."""
        return {}

    # Optional, for CPHS: the draws run backward. Each gives one value for each call that its draw
    # makes of `normal()`. Where many values give the same state, as with a discrete one, draw among
    # them from the standard normal law; `scipy.special.ndtri` turns a uniform into a normal.

    def initial_normals(self, p: Any, x: Any, normal: NormalSource) -> Sequence[Any]:
        """Normals from which `draw_initial` makes `x`."""
        raise InputError(f"model {self.name} must define initial_normals")

    def next_normals(
        self, p: Any, x: Any, y: Any, x_next: Any, normal: NormalSource
    ) -> Sequence[Any]:
        """Normals from which `draw_next` makes `x_next`."""
        raise InputError(f"model {self.name} must define next_normals")

    # The observation: location + exp(log_scale) * error, unless the model overrides its density.

    def location(self, p: Any, x: Any) -> Any:
        return 0.0

    def log_scale(self, p: Any, x: Any) -> Any:
        raise InputError(f"model {self.name} must define log_scale")

    def error(self, p: Any, x: Any, value: Any) -> Any:
        """The error that gives this value of the series."""
        return (value - self.location(p, x)) * np.exp(-self.log_scale(p, x))

    def log_observation(self, p: Any, x: Any, y: Any) -> Any:
        """Its result is not used where the series itself is missing."""
        return self.log_error(p, self.error(p, x, self.value(y))) - self.log_scale(p, x)

    def draw_observation(self, p: Any, x: Any, normal: NormalSource) -> Any:
        return self.location(p, x) + np.exp(self.log_scale(p, x)) * self.draw_error(p, normal)

    def draw_poisson(self, mean: Any, normal: NormalSource) -> Any:
        from rolling_smc.numerics.counts import poisson

        return poisson(mean, normal())

    def draw_negative_binomial(self, successes: Any, chance: Any, normal: NormalSource) -> Any:
        """The failures before so many successes, each of which has this chance."""
        from rolling_smc.numerics.counts import negative_binomial

        return negative_binomial(successes, chance, normal())

    # The error: standard normal unless all four of these are overridden.

    def draw_error(self, p: Any, normal: NormalSource) -> Any:
        return normal()

    def log_error(self, p: Any, error: Any) -> Any:
        return -0.5 * error * error - HALF_LOG_TWO_PI

    def error_cdf(self, p: Any, error: Any) -> Any:
        return ndtr(error)

    def error_tail_mean(self, p: Any, error: Any) -> Any:
        """E[e; e <= error], for expected shortfall."""
        return -np.exp(-0.5 * error * error - HALF_LOG_TWO_PI)

    def error_mean(self, p: Any) -> Any:
        return 0.0

    def stability(self, p: Any) -> Any:
        """The index of a stable error that does not move the state. Any other has variance 1."""
        return None

    # Hints, on arrays only.

    def units(self, scale: float) -> Mapping[str, tuple[float, float]]:
        """(shift, factor) of each parameter that changes when returns are multiplied by `scale`."""
        return {}

    def conditional_spreads(self, p: Any, length: int) -> Mapping[str, Any]:
        """Roughly, a parameter's posterior spread where it depends strongly on unlisted ones."""
        return {}

    # The parameters, on arrays [parameter, draw].

    def log_prior(self, theta: np.ndarray) -> np.ndarray:
        """Override together with `draw_prior` to add a joint constraint."""
        values = dict(zip(self.priors, theta, strict=True))
        total = np.zeros(theta.shape[1:])
        inside = np.ones(theta.shape[1:], bool)
        with np.errstate(all="ignore"):
            for name, prior in self.priors.items():
                low, high = prior.support
                inside &= (low < values[name]) & (values[name] < high)
                total += prior.log_density(values[name], values)
        return np.where(inside, total, -math.inf)

    def draw_prior(self, rng: np.random.Generator, count: int) -> np.ndarray:
        values: dict[str, np.ndarray] = {}
        for name in sorted(self.priors, key=lambda name: self.priors[name].depends_on is not None):
            values[name] = self.priors[name].draw(rng, count, values)
        return np.array([values[name] for name in self.priors])

    # Not for overriding.

    @property
    def needs_rv(self) -> bool:
        return "log_rv" in self.observed

    @property
    def has_scale(self) -> bool:
        """Whether the state gives the series a location and a scale, and so a volatility."""
        return type(self).log_scale is not Model.log_scale and not self.own_covariates

    @property
    def is_degenerate(self) -> bool:
        return type(self).derive is not Model.derive

    @property
    def own_covariates(self) -> tuple[str, ...]:
        return () if self.has_regression else self.covariates

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """What users give by name with each value: further observed series, then covariates."""
        return (*(name for name in self.observed[1:] if name != "log_rv"), *self.covariates)

    @property
    def recovers_normals(self) -> bool:
        return type(self).next_normals is not Model.next_normals

    @property
    def coefficients(self) -> list[str]:
        """The regression mean's parameters, which come last."""
        if not self.has_regression:
            return []
        return ["mean"] * self.has_intercept + [f"beta_{name}" for name in self.covariates]

    @property
    def row_size(self) -> int:
        """A row of the window holds what is `observed`, then the covariates, then a power."""
        return len(self.observed) + len(self.covariates) + 1

    def design(self, rows: np.ndarray) -> np.ndarray:
        """The regressors [time, coefficient] of a window."""
        ones = np.ones((len(rows), int(self.has_intercept)))
        return np.hstack([ones, rows[:, len(self.observed) : -1]])

    def parameters(self, values: Any) -> Any:
        """The `p` of the formulas, from values in the order of `priors`."""
        return record_type(tuple(self.priors))(*values)

    def with_covariates(self, p: Any, values: Sequence[Any]) -> Any:
        """The `p` of the observation's formulas, from values in the order of `covariates`."""
        if not self.own_covariates:
            return p
        return record_type((*self.priors, *self.covariates))(*p, *values)

    def observation(self, values: Sequence[Any]) -> Any:
        """The `y` of the formulas, from values in the order of `observed`."""
        return values[0] if len(self.observed) == 1 else record_type(self.observed)(*values)

    def value(self, y: Any) -> Any:
        """The series itself, out of an observation."""
        return y if len(self.observed) == 1 else y[0]

    def missing(self) -> Any:
        return self.observation([math.nan] * len(self.observed))

    def with_priors(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other priors, given as objects or dictionaries, in the data's own units."""
        checked = {name: as_prior(name, given) for name, given in changes.items()}
        changed = copy.copy(self)
        changed.bounds = {name: prior.support for name, prior in self.priors.items()} | {
            **self.bounds
        }
        changed.priors = {**self.priors, **checked}
        changed.changed_priors = {**self.changed_priors, **checked}
        for name in checked:
            if name not in self.priors:
                known = ", ".join(self.priors)
                raise InputError(f"model {self.name} has no parameter {name!r}; it has {known}")
            changed._check_prior(name)
        return changed

    def with_regression(self, intercept: bool, covariates: Sequence[str]) -> Self:
        """A copy whose returns have a mean that is linear in the covariates."""
        same = [self.extra_columns] if self.has_regression else [self.extra_columns, ()]
        if intercept == self.has_intercept and tuple(covariates) in same:
            return self
        changed = copy.copy(self)
        changed.has_intercept, changed.covariates = intercept, tuple(covariates)
        changed.has_regression = True
        suits = self.observes_returns and self.has_scale and not self.extra_columns
        if not suits or self.priors.keys() & changed.coefficients:
            raise InputError(f"model {self.name} cannot take mean or covariates")
        changed.priors = {**self.priors} | dict.fromkeys(changed.coefficients, Normal(0, 5))
        return changed

    def for_scale(self, scale: float, covariate_scales: Sequence[float] = ()) -> Self:
        """The model of data divided by these scales. Default priors already speak of such data."""
        scaled = copy.copy(self)
        sizes = [1.0] * self.has_intercept + [*covariate_scales] if self.has_regression else []
        regressors = zip(self.coefficients, sizes, strict=True)
        scaled.unit_changes = {**self.units(scale)} | {
            name: (0.0, scale / size) for name, size in regressors
        }
        scaled.priors = {**self.priors} | {
            name: Rescaled(self.changed_priors[name], *change)
            for name, change in scaled.unit_changes.items()
            if name in self.changed_priors
        }
        return scaled

    def in_data_units(self, theta: np.ndarray) -> np.ndarray:
        """Parameters [parameter, draw] of a model `for_scale`, as those of the data itself."""
        shift, factor = np.array([self.unit_changes.get(name, (0, 1)) for name in self.priors]).T
        return shift[:, None] + factor[:, None] * theta

    def _check_prior(self, name: str) -> None:
        prior, (low, high) = self.priors[name], self.bounds[name]
        if prior.support[0] < low or prior.support[1] > high:
            raise InputError(f"{name} lies between {low:g} and {high:g}, but {prior} goes outside")
        if name in self.coefficients and not isinstance(prior, Normal):
            raise InputError(f"the prior of the coefficient {name} must be normal")
        if prior.depends_on is not None and prior.depends_on not in self.priors.keys() - {name}:
            raise InputError(f"the prior of {name} must depend on another parameter of the model")
        if isinstance(prior, ConditionalNormal) and self.priors[prior.variance].support[0] < 0:
            raise InputError(f"the prior of {name} must depend on a positive parameter")


class GaussianStateModel(Model):
    """One continuous state with normal transitions. Such a model gets the guided samplers."""

    has_guide = True

    @abstractmethod
    def initial(self, p: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of the state at the window's start."""

    @abstractmethod
    def transition(self, p: Any, x: Any, y: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of the state after `x`. `y` may be missing."""

    def rough_states(self, values: np.ndarray) -> np.ndarray:
        """A first guess at the states behind a series, which may hold NaN."""
        return np.zeros(len(values))

    def draw_initial(self, p: Any, normal: NormalSource) -> Any:
        mean, sd = self.initial(p)
        return mean + sd * normal()

    def log_initial(self, p: Any, x: Any) -> Any:
        return log_normal(x, *self.initial(p))

    def draw_next(self, p: Any, x: Any, y: Any, normal: NormalSource) -> Any:
        mean, sd = self.transition(p, x, y)
        return mean + sd * normal()

    def log_next(self, p: Any, x: Any, y: Any, x_next: Any) -> Any:
        return log_normal(x_next, *self.transition(p, x, y))

    def initial_normals(self, p: Any, x: Any, normal: NormalSource) -> Sequence[Any]:
        mean, sd = self.initial(p)
        return [(x - mean) / sd]

    def next_normals(
        self, p: Any, x: Any, y: Any, x_next: Any, normal: NormalSource
    ) -> Sequence[Any]:
        mean, sd = self.transition(p, x, y)
        return [(x_next - mean) / sd]

    def draw_previous(self, p: Any, x_next: Any, y: Any, normal: NormalSource) -> Any:
        mean, sd = self._reversed_transition(p, x_next, y)
        return mean + sd * normal()

    def log_previous(self, p: Any, x_next: Any, y: Any, x: Any) -> Any:
        return log_normal(x, *self._reversed_transition(p, x_next, y))

    def draw_between(self, p: Any, before: Any, after: Any, normal: NormalSource) -> Any:
        mean, sd = self._bridge(p, before, after)
        return mean + sd * normal()

    def log_between(self, p: Any, before: Any, after: Any, x: Any) -> Any:
        return log_normal(x, *self._bridge(p, before, after))

    def _bridge(self, p: Any, before: Any, after: Any) -> tuple[Any, Any]:
        prior = self.transition(p, before, self.missing())
        return given_next(prior, lambda x: self.transition(p, x, self.missing()), after)

    def _reversed_transition(self, p: Any, x_next: Any, y: Any) -> tuple[Any, Any]:
        return given_next(self.initial(p), lambda x: self.transition(p, x, y), x_next)


def given_next(
    prior: tuple[Any, Any], transition: Callable[[Any], tuple[Any, Any]], x_next: Any
) -> tuple[Any, Any]:
    """Bayes's rule with the transition made linear near `x_next`: exact if it is linear."""
    prior_mean, prior_sd = prior
    mean, sd = transition(x_next)
    slope = (transition(x_next + sd)[0] - mean) * (1 / sd)
    prior_precision, precision = 1 / (prior_sd * prior_sd), 1 / (sd * sd)
    variance = 1 / (prior_precision + slope * slope * precision)
    pull = (prior_mean - x_next) * prior_precision + slope * (x_next - mean) * precision
    return x_next + variance * pull, np.sqrt(variance)
