"""The factor model as users meet it: its fit, its backtest and their outputs."""
