"""The engine's speed, memory and noise. Things that are compared take turns, so drift cancels."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from arch import arch_model
from arch.data import sp500

from rolling_smc import RollingEstimator, simulate

Line = tuple[str, str, str]
RETURNS = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
TURN = 50


def seconds(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


class Roller:
    """An estimator that is timed as it rolls through a series, a forecast row at every step."""

    def __init__(self, series: np.ndarray, start: int = 1000, **settings: Any) -> None:
        self.estimator = RollingEstimator(**{"threads": 1, **settings})
        # One roll before the clock starts, so that no compiling is timed.
        self.estimator.warm_up(series[start - int(self.estimator.settings.window) : start + 1])
        self.estimator.row()
        self._waiting = series[start + 1 :].tolist()
        self.steps, self.seconds, self.rejuvenating, self.rejuvenations = 0, 0.0, 0.0, 0
        self.vols: list[float] = []

    def take_turn(self) -> bool:
        values = self._waiting[self.steps : self.steps + TURN]
        began = time.perf_counter()
        for value in values:
            step = self.estimator.update(value)
            self.vols.append(self.estimator.row()["vol"])
            self.rejuvenating += step.rejuvenation_seconds
            self.rejuvenations += step.rejuvenated
        self.seconds += time.perf_counter() - began
        self.steps += len(values)
        return bool(values)

    @property
    def ms(self) -> float:
        return 1000 * self.seconds / self.steps


def in_turns(*rollers: Roller) -> tuple[Roller, ...]:
    while sum(roller.take_turn() for roller in rollers):
        pass
    return rollers


def against_garch() -> Iterator[Line]:
    def refit(end: int) -> None:
        model = arch_model(RETURNS[end - 1000 : end], mean="Zero", p=1, o=1, q=1, dist="t")
        model.fit(disp="off")

    refit(1000)
    roller, refits = Roller(RETURNS), []
    while roller.take_turn():
        refits.append(seconds(lambda: refit(1000 + roller.steps)))
    refit_ms = 1000 * np.mean(refits)
    yield (
        "A GJR-GARCH-t refit against a step",
        f"{refit_ms / roller.ms:.1f} times ({refit_ms:.1f} ms, {roller.ms:.3f} ms)",
        "20 or more",
    )
    share = roller.rejuvenating / roller.seconds
    yield (
        "  steps that rejuvenate",
        f"{roller.rejuvenations} of {roller.steps}, {share:.0%} of the time",
        "",
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    yield "  peak memory", f"{peak:.0f} MB", "under 400"


def threads() -> Iterator[Line]:
    for label, series, settings in (
        ("Two threads against one", RETURNS, {}),
        ("  at 10,240 particles", RETURNS[:2000], {"particles": 10_240}),
        ("  under csmc", RETURNS[:1500], {"blocks": "csmc"}),
    ):
        one, two = in_turns(*(Roller(series, threads=count, **settings) for count in (1, 2)))
        yield label, f"{one.ms / two.ms:.2f} times", "" if settings else "1.6 or more"


def long_window() -> Iterator[Line]:
    series = simulate("sv-leverage", 14_000)["return"].to_numpy()
    short, long = in_turns(*(Roller(series, 10_000, window=size) for size in (1000, 10_000)))
    yield "Window 10,000 against 1000 (simulated)", f"{long.ms / short.ms:.2f} times", "3 or less"


def many_particles() -> Iterator[Line]:
    def peak_memory(count: int) -> int:
        tracemalloc.start()
        in_turns(Roller(RETURNS[:1200], particles=count))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    few, many = in_turns(*(Roller(RETURNS, particles=count) for count in (1024, 10_240)))
    yield "Ten times the particles: time", f"{many.ms / few.ms:.1f} times", "12 or less"
    yield "  memory", f"{peak_memory(10_240) / peak_memory(1024):.1f} times", "12 or less"


def conditional_smc(particles_python: str | None) -> Iterator[Line]:
    block_length, candidates = 10, 300
    roller = Roller(RETURNS[:1201], blocks="csmc", block_length=block_length, candidates=candidates)
    in_turns(roller)
    points = roller.steps * 1024 * candidates * 2 * (block_length + 1)
    ours = 1e9 * (roller.seconds - roller.rejuvenating) / points
    measured = f"{ours:.1f} ns; give --particles-python to compare"
    if particles_python:
        script = Path(__file__).with_name("particles_filter.py")
        theirs = float(subprocess.check_output([particles_python, script]))
        measured = f"{theirs / ours:.1f} times ({theirs:.1f} ns, {ours:.1f} ns)"
    yield "`particles` against csmc, per candidate", measured, "8 or more"


def starting() -> Iterator[Line]:
    def command(*arguments: str, **environment: str) -> float:
        return seconds(
            lambda: subprocess.run(
                [sys.executable, "-m", "rolling_smc", *arguments],
                env=os.environ | environment,
                check=True,
                capture_output=True,
            )
        )

    yield "--help", f"{min(command('--help') for _ in range(3)):.2f} s", "0.5 or less"
    two_rows = ("backtest", "--example", "sp500", "--end", "2002-12-27", "--out", "-")
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (command(*two_rows, NUMBA_CACHE_DIR=cache) for _ in range(2))
    yield "First forecasts from a warm cache", f"{warm:.1f} s", "4 or less"
    yield "First forecasts from an empty cache", f"{cold:.1f} s", "45 or less"


def seeds() -> Iterator[Line]:
    vols = np.array([each.vols for each in in_turns(*(Roller(RETURNS, seed=s) for s in range(8)))])
    spread = vols.std(axis=0, ddof=1) / vols.mean(axis=0)
    rms = np.sqrt(np.mean(spread**2))
    yield "Spread of vol across 8 seeds", f"{rms:.2%} (root mean square over days)", "under 1%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles-python", help="a Python that has the `particles` package")
    parser.add_argument("only", nargs="*", help="names of the measures to run")
    options = parser.parse_args()
    measures = {
        "garch": against_garch,
        "threads": threads,
        "window": long_window,
        "particles": many_particles,
        "csmc": lambda: conditional_smc(options.particles_python),
        "start": starting,
        "seeds": seeds,
    }
    print(f"{'measure':<42}{'measured':<42}target")
    for name in options.only or measures:
        for label, measured, target in measures[name]():
            print(f"{label:<42}{measured:<42}{target}", flush=True)


if __name__ == "__main__":
    main()
