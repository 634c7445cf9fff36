"""The daemon: prices in, forecasts out, exactly once. Its interface is `rolling-smc serve`."""
