"""`rolling-smc models`."""

import inspect


def models() -> None:
    """List the models, their parameters and their default priors."""
    from rolling_smc.models.registry import MODELS

    for name, make in MODELS.items():
        model = make()
        print(f"{name}\n  {(inspect.getdoc(model) or '').splitlines()[0]}")
        width = max(map(len, model.priors))
        for parameter, prior in model.priors.items():
            print(f"    {parameter:<{width}}  ~ {prior}")
        print()
    print("The default priors are for returns in percent, and follow returns in other units.")
