# SHIM
from offline_ggq.base.settings import BEYOND_NOISE as REACH
from offline_ggq.nuisance.residualising import Columns as Columns
from offline_ggq.nuisance.residualising import Flag as Flag
from offline_ggq.nuisance.residualising import Present as Present
from offline_ggq.nuisance.residualising import Residualiser as Clearing
from offline_ggq.nuisance.residualising import p_value_of as p_value_of
from offline_ggq.nuisance.residualising import squares_of as squares_of
from offline_ggq.nuisance.residualising import standardised as standardised
from offline_ggq.nuisance.residualising import z_scores as z_scores

__all__ = [
    "REACH",
    "Clearing",
    "Columns",
    "Flag",
    "Present",
    "p_value_of",
    "squares_of",
    "standardised",
    "z_scores",
]
