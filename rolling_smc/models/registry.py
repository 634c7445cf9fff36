"""The built-in models, by name."""

from __future__ import annotations

from rolling_smc.errors import InputError
from rolling_smc.models.contract import Model
from rolling_smc.models.linear_gaussian import LinearGaussian
from rolling_smc.models.rsv import RealizedSV
from rolling_smc.models.sv import SV, SVLeverage

MODELS: dict[str, type[Model]] = {
    model.name: model
    for model in (
        SV,
        SVLeverage,
        RealizedSV,
        LinearGaussian,
    )
}


def find_model(model: str | Model) -> Model:
    if isinstance(model, Model):
        return model
    if not isinstance(model, str) or model not in MODELS:
        raise InputError(f"there is no model {model!r}; the models are {', '.join(MODELS)}")
    return MODELS[model]()


def is_built_in(model: Model) -> bool:
    """Whether its name alone is enough to make the model again."""
    return type(model) is MODELS.get(model.name)
