"""The prior distributions that users can give to `priors=`."""

from rolling_smc.models.priors import (
    Beta,
    ConditionalNormal,
    Gamma,
    HalfNormal,
    InverseGamma,
    Normal,
)

__all__ = ["Beta", "ConditionalNormal", "Gamma", "HalfNormal", "InverseGamma", "Normal"]
