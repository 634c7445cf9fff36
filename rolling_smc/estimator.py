"""`RollingEstimator`: the posterior of a rolling window, one observation at a time."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rolling_smc import checkpoint
from rolling_smc.errors import CheckpointError, InputError
from rolling_smc.files import write_atomically
from rolling_smc.forecast import Forecast, forecast_columns, forecast_values, summarise
from rolling_smc.mcmc.move import Context
from rolling_smc.memory import check_memory
from rolling_smc.models.contract import Model
from rolling_smc.models.registry import find_model, is_built_in
from rolling_smc.numerics.random import Stream, key_for
from rolling_smc.numerics.threads import Threads
from rolling_smc.numerics.weights import RankedDraws
from rolling_smc.observations import Observation, Units, ZeroScreen, checked_observation
from rolling_smc.posterior import LEVELS, Posterior, in_data_units
from rolling_smc.predictive import Predictive
from rolling_smc.settings import MAX_HORIZON, MAX_WINDOW, Settings
from rolling_smc.smc.methods import choose_methods
from rolling_smc.smc.sampler import Activity, RollingSampler

_STEP_COLUMNS = ("log_score", "pit", "log_evidence", "ess", "rejuvenated")


@dataclass(frozen=True)
class Step:
    """What one update did. A figure that does not apply is NaN."""

    #: False while the first window is filling.
    ready: bool = False
    #: The log density and the CDF of this observation under the forecast made before it.
    log_score: float = math.nan
    pit: float = math.nan
    #: The log marginal likelihood of the window that now ends with this observation.
    log_evidence: float = math.nan
    ess: float = math.nan
    rejuvenated: bool = False
    #: The share of parameter proposals accepted while rejuvenating.
    acceptance: float = math.nan
    #: The observation was part of a stale run, or the move that ended it, and counted as missing.
    stale: bool = False
    rejuvenation_seconds: float = field(default=0.0, compare=False)


def model_and_settings(model: str | Model, options: Mapping[str, Any]) -> tuple[Model, Settings]:
    """The model with its priors changed as the options ask, and settings that record them."""
    priors = options.get("priors") or {}
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must map parameters' names to priors (got {priors!r})")
    found = find_model(model).with_priors(priors)
    changed = {name: prior.as_dict() for name, prior in found.changed_priors.items()}
    return found, Settings.checked({**options, "model": found.name, "priors": changed})


class RollingEstimator:
    """One particle population that follows a model's posterior as the window rolls.

    `model` is a name or a model object. The keywords are the fields of `Settings`. An estimator
    may move between threads, but only one may use it at a time.
    """

    def __init__(self, model: str | Model = "sv-leverage", **settings: Any) -> None:
        self.model, self.settings = model_and_settings(model, settings)
        #: The window step and the move in use, under "blocks" and "moves".
        self.methods = choose_methods(self.model, self.settings)
        window = self.settings.window
        self._check_memory(self.settings.first_window if window == "all" else window)
        #: The keys of `row`.
        self.columns = self._column_names()
        #: How many updates have been accepted.
        self.observations = 0
        self._zeros, self._units, self._step = ZeroScreen(), Units(), Step()
        # While the first window fills: each value as given, as screened, and its measure.
        self._waiting: list[tuple[float, float, float]] = []
        self._sampler: RollingSampler | None = None
        self._next_law: Predictive | None = None
        self._ranked: RankedDraws | None = None

    @property
    def ready(self) -> bool:
        """Whether the first window is full, so that there is a posterior."""
        return self._sampler is not None

    def update(self, value: float | None, rv: float | None = None) -> Step:
        """Take the next return, or None if it is missing. A refused one changes nothing."""
        given = used = checked_observation(self.model, value, rv)
        screening = self.model.observes_returns and not math.isnan(given.value)
        if screening:
            used = given._replace(value=self._zeros.screened(given.value))
        stale = screening and math.isnan(used.value)
        scores = (math.nan, math.nan)
        if self._sampler is None:
            self._wait_for_first_window(given, used)
        else:
            row = self._units.row(self.model, used)
            if not math.isnan(used.value):
                scores = self.predictive().score(given.value)
            self._roll(self._sampler, np.array(row))
        if screening:
            self._zeros.record(given.value, stale)
        self.observations += 1
        self._step = self._record(scores, stale)
        self._next_law = None
        if self._step.rejuvenated:
            self._ranked = None
        return self._step

    def warm_up(
        self, history: Iterable[float | None], rv: Iterable[float | None] | None = None
    ) -> Step:
        """`update` with each value in turn, and give the last step. All or none are taken."""
        if getattr(history, "ndim", 1) != 1 or not isinstance(history, Iterable):
            raise InputError("the history must be one series: an array, a list or a Series")
        values = list(history)
        measures = [None] * len(values) if rv is None else list(rv)
        if len(measures) != len(values):
            raise InputError(f"there are {len(values)} returns but {len(measures)} values of rv")
        if self.observations + len(values) < self.settings.first_window:
            raise InputError(
                f"the first window needs {self.settings.first_window} observations, and there are "
                f"{self.observations + len(values)}: give more, or lower window or min_window"
            )
        trial = self.from_bytes(self.to_bytes(), self.settings.threads, self.model)
        for position, observation in enumerate(zip(values, measures, strict=True)):
            try:
                trial.update(*observation)
            except InputError as error:
                raise InputError(f"at position {position} of the history, {error}") from None
        vars(self).update(vars(trial))
        return self._step

    def predictive(self, horizon: int = 1) -> Predictive:
        """The law of the sum of the next `horizon` returns."""
        if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= MAX_HORIZON:
            raise InputError(f"horizon must be from 1 to {MAX_HORIZON} periods (got {horizon!r})")
        if horizon == 1 and self._next_law is not None:
            return self._next_law
        sampler, horizon = self._started(), int(horizon)
        key = key_for(self.settings.seed, "forecast", self.observations, horizon)
        rows, unit = sampler.window.rows, self._units.scale
        law = Predictive(sampler.context, sampler.population, rows, horizon, key, unit)
        if horizon == 1:
            self._next_law = law
        return law

    def forecast(self, horizon: int = 1) -> Forecast:
        """Volatility, VaR and ES. It changes nothing, not even the random stream."""
        return summarise(self.predictive(horizon), horizon, self.settings.levels)

    def posterior(self) -> Posterior:
        population = self._started().population
        return Posterior.of(self.model, population, self._units.scale, self.observations)

    def row(self) -> dict[str, Any]:
        """Everything known after the latest update, by the names in `columns`."""
        population = self._started().population
        if self._ranked is None:
            theta = in_data_units(self.model, population.flat_theta(), self._units.scale)
            self._ranked = RankedDraws(theta)
        values: list[Any] = []
        for horizon in self.settings.horizons:
            values += forecast_values(self.forecast(horizon))
        values += [getattr(self._step, name) for name in _STEP_COLUMNS]
        for low, median, high in self._ranked.quantiles(population.flat_weight(), LEVELS).tolist():
            values += [median, low, high]
        return dict(zip(self.columns, values, strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. An existing file is replaced only by a complete one."""
        write_atomically(path, self.to_bytes())

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], threads: int | None = None, model: Model | None = None
    ) -> RollingEstimator:
        """Continue from a checkpoint, bit for bit. A model of your own must be passed again."""
        with Path(path).open("rb") as file:
            data = file.read(len(checkpoint.MAGIC))
            data += file.read() if data == checkpoint.MAGIC else b""
        try:
            return cls.from_bytes(data, threads, model)
        except CheckpointError as error:
            raise CheckpointError(f"{path}: {error}") from None

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        state = {
            "settings": self.settings.model_dump(exclude={"threads"}),
            "built_in_model": is_built_in(self.model),
            "parameters": list(self.model.priors),
            "observations": self.observations,
            "units": self._units._asdict(),
            "zero_run": [self._zeros.run, self._zeros.stale_run],
            "step": asdict(self._step) | {"rejuvenation_seconds": 0.0},
            "sampler": None,
        }
        arrays = {
            "waiting": np.array(self._waiting).reshape(-1, 3),
            "recent_sizes": np.array(self._zeros.recent, np.float64),
        }
        if self._sampler is not None:
            state["sampler"], sampler_arrays = self._sampler.stored()
            arrays |= sampler_arrays
        return checkpoint.pack(state, arrays)

    @classmethod
    def from_bytes(
        cls, data: bytes, threads: int | None = None, model: Model | None = None
    ) -> RollingEstimator:
        """The inverse of `to_bytes`."""
        state, arrays = checkpoint.unpack(data)
        try:
            settings = state["settings"] | {"threads": threads}
            name = settings.pop("model")
            if model is None and not state["built_in_model"]:
                raise CheckpointError(
                    f"the checkpoint is of the custom model {name!r}: pass that model as model="
                )
            estimator = cls(model or name, **settings)
            if [estimator.model.name, *estimator.model.priors] != [name, *state["parameters"]]:
                raise CheckpointError(
                    f"the checkpoint is of model {name!r}, with {', '.join(state['parameters'])}"
                )
            estimator._restore(state, arrays)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise CheckpointError(f"the checkpoint's contents are malformed ({error})") from None
        return estimator

    def _restore(self, state: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self.observations, self._step = state["observations"], Step(**state["step"])
        self._units = Units(**state["units"])
        self._waiting = [tuple(row) for row in arrays["waiting"].tolist()]
        recent = deque(arrays["recent_sizes"].tolist(), self._zeros.recent.maxlen)
        self._zeros = ZeroScreen(recent, *state["zero_run"])
        if state["sampler"] is not None:
            context = self._context(self._units)
            self._sampler = RollingSampler.restored(
                context, self.settings, state["sampler"], arrays
            )

    def _wait_for_first_window(self, given: Observation, used: Observation) -> None:
        latest = (given.value, *used)
        if len(self._waiting) + 1 < self.settings.first_window:
            self._waiting.append(latest)
            return
        table = np.array([*self._waiting, latest])
        units = Units.of(self.model, table[:, 0], table[:, 2])
        rows = [units.row(self.model, Observation(*pair)) for pair in table[:, 1:].tolist()]
        context = self._context(units)
        self._sampler = RollingSampler.start(
            context, self.settings, np.array(rows, self.model.precision)
        )
        self._units, self._waiting = units, []

    def _roll(self, sampler: RollingSampler, row: np.ndarray) -> None:
        length = sampler.population.length
        if self.settings.window == "all" and (length % 1024 == 0 or length == MAX_WINDOW):
            self._check_memory(length + 1)
        sampler.activity = Activity()
        sampler.add(row)
        if length == self.settings.window:
            sampler.drop()

    def _record(self, scores: tuple[float, float], stale: bool) -> Step:
        if self._sampler is None:
            return Step(stale=stale)
        sampler, acceptances = self._sampler, self._sampler.activity.acceptances
        # Dividing the data by the scale multiplied each observation's density by it.
        log_jacobian = sampler.window.observed * math.log(self._units.scale)
        return Step(
            True,
            *scores,
            log_evidence=sampler.evidence.value - log_jacobian,
            ess=sampler.ess,
            rejuvenated=bool(acceptances),
            acceptance=sum(acceptances) / len(acceptances) if acceptances else math.nan,
            stale=stale,
            rejuvenation_seconds=sampler.activity.seconds,
        )

    def _context(self, units: Units) -> Context:
        settings, model = self.settings, self.model.for_scale(units.scale)
        return Context(model, Stream(settings.seed), Threads(settings.threads), settings.candidates)

    def _started(self) -> RollingSampler:
        if self._sampler is None:
            raise InputError(
                f"there is no estimate until the first window has {self.settings.first_window} "
                f"observations, and it has {self.observations}: call warm_up or update"
            )
        return self._sampler

    def _check_memory(self, length: int) -> None:
        if length > MAX_WINDOW:
            raise InputError(f"the window has reached its limit of {MAX_WINDOW} observations")
        check_memory(self.model, self.settings, length)

    def _column_names(self) -> tuple[str, ...]:
        horizons, levels = self.settings.horizons, self.settings.levels
        forecasts = [name for horizon in horizons for name in forecast_columns(horizon, levels)]
        parameters = [name + end for name in self.model.priors for end in ("", "_q05", "_q95")]
        return (*forecasts, *_STEP_COLUMNS, *parameters)
