"""Prints the `particles` package's best time per particle and step, in ns. Needs that package."""

import time

import particles
from particles import state_space_models

STEPS = 300


def main() -> None:
    model = state_space_models.StochVol(mu=0, rho=0.97, sigma=0.2)
    _, data = model.simulate(STEPS)
    best = float("inf")
    for count in (1000, 10_000, 100_000) * 2:
        bootstrap = state_space_models.Bootstrap(ssm=model, data=data)
        # Conditional SMC resamples at every step, so this filter does too.
        run = particles.SMC(fk=bootstrap, N=count, ESSrmin=1.0, collect="off")
        began = time.perf_counter()
        run.run()
        best = min(best, (time.perf_counter() - began) / (count * STEPS))
    print(best * 1e9)


if __name__ == "__main__":
    main()
