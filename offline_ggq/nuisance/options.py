# SHIM
from offline_ggq.base.settings import LEAST_PATIENTS as FEWEST_ROWS
from offline_ggq.nuisance.models import NuisanceOptions as NuisanceOptions
from offline_ggq.nuisance.models import checked_model as checked_model
from offline_ggq.nuisance.models import checked_nuisance as checked_nuisance
from offline_ggq.nuisance.models import inputs_of as inputs_of
from offline_ggq.nuisance.models import on_weights as on_weights

__all__ = [
    "FEWEST_ROWS",
    "NuisanceOptions",
    "checked_model",
    "checked_nuisance",
    "inputs_of",
    "on_weights",
]
