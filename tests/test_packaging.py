"""A plain install, away from the checkout, as a user would make it."""

import subprocess
import sys
import venv
from pathlib import Path

import pandas as pd
import pytest
from arch.data import sp500

ROOT = Path(__file__).parents[1]


def test_help_loads_nothing_heavy():
    script = "import sys, rolling_smc.cli as c; c.main(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "backtest" in loaded
    assert not {"numba", "pandas", "scipy"} & set(loaded)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_install_backtests_fits_and_serves(source, tmp_path):
    requirement = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "-w", "-o", tmp_path, ROOT], check=True)
        requirement = next(tmp_path.glob("*.whl"))
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", requirement], check=True)
    sp500.load()[:1101].to_csv(tmp_path / "prices.csv")

    def run(*arguments, **options):
        command = [programs / "rolling-smc", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True, **options)

    run("backtest", "prices.csv", "--out", "forecasts.csv", "--report", "report.html")
    assert len(pd.read_csv(tmp_path / "forecasts.csv")) == 101
    assert "sigma" in run("fit", "prices.csv")
    assert len(run("serve", input=run("replay", "prices.csv")).splitlines()) == 101
