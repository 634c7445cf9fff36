"""Every model's one-day forecasts against GJR-GARCH-t, on the S&P 500 and the NASDAQ Composite.

One backtest for each index, at the defaults, on the prices that `arch` ships. `rsv` is given the
daily range. It prints the tables of docs/choosing-a-model.md.
"""

import argparse
from functools import partial

import numpy as np
from scipy.special import logsumexp

from connectors.examples import EXAMPLES, example_history
from connectors.history import ReadOptions
from rolling_smc import backtest
from rolling_smc.evaluation.combination import COMBINED, pool_weights
from rolling_smc.evaluation.result import BacktestResult
from rolling_smc.evaluation.statistics import diebold_mariano
from rolling_smc.models.registry import MODELS

RIVAL = "gjr-t"
#: Too slow for the default, so they run apart, with so many particles.
SLOW = {"garch-diffusion": 128}
#: Besides the combination of all but those. The first uses closing prices only.
PAIRS = [("sv-leverage", "sv-t-leverage"), ("sv-leverage", "rsv"), ("sv-t-leverage", "rsv")]


def pooled_scores(result: BacktestResult, names: tuple[str, ...]) -> np.ndarray:
    """The log scores that a backtest of just these models gives their combination."""
    scores = np.column_stack([result.models[name]["log_score"] for name in names])
    return logsumexp(scores[1:], b=pool_weights(scores)[:-1], axis=1)


def print_table(result: BacktestResult, apart: list[BacktestResult]) -> None:
    card, rival = result.scorecard, result.baselines[RIVAL]["log_score"].to_numpy()[1:]
    tests = {each["model"]: each for each in card["comparisons"] if each["against"] == RIVAL}
    print(f"{card['observations']} days from {card['first']} to {card['last']}\n")
    print("| model | log score | gain | t | QLIKE t | pinball t | 99% VaR breaches | loss / ES |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")

    def show(label: str, scores: np.ndarray, *others: str) -> None:
        gains = (scores - rival)[~np.isnan(scores - rival)]
        against = [f"{gains.mean():+.4f}", f"{diebold_mariano(gains).statistic:.1f}"]
        cells = [label, f"{np.nanmean(scores):.4f}", *(against if gains.any() else ["", ""])]
        print(f"| {' | '.join([*cells, *others])} |", flush=True)

    rows = [(run, *row) for run in (result, *apart) for row in (run.baselines | run.models).items()]
    for run, name, frame in sorted(rows, key=lambda row: row[1] == COMBINED):
        risk = run.scorecard["forecasters"][name]["levels"]["99"]
        qlike, pinball = (
            f"{tests[name][loss]['statistic']:.1f}" if name in tests else ""
            for loss in ("qlike", "pinball_99")
        )
        show(
            "all combined" if name == COMBINED else f"`{name}`",
            frame["log_score"].to_numpy()[1:],
            # QLIKE judges a variance, and these have none.
            "" if name in ("sv-stable", COMBINED) else qlike,
            pinball,
            str(risk["breaches"]),
            f"{risk['loss_to_es']:.2f}" if risk["breaches"] else "",
        )
    for pair in PAIRS:
        if result.models.keys() >= {*pair}:
            show(f"`{','.join(pair)}`", pooled_scores(result, pair), *[""] * 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="by default, every model of returns")
    parser.add_argument("--end", help="the last date to use")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    names = options.models or [name for name, model in MODELS.items() if model.observes_returns]
    for example in EXAMPLES:
        reading = ReadOptions(rv="range", want_rv=True, end=options.end)
        [days] = example_history(example, reading).series.values()
        rv = days["rv"] if any(MODELS[name]().needs_rv for name in names) else None
        run = partial(backtest, days["return"], threads=options.threads)
        result = run([name for name in names if name not in SLOW], rv=rv, baselines=[RIVAL])
        apart = [run(name, particles=SLOW[name]) for name in names if name in SLOW]
        print(f"\n{example}: ", end="")
        print_table(result, apart)


if __name__ == "__main__":
    main()
