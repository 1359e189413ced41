# SHIM
from offline_ggq.features.bases import AUTOMATIC_KINDS as AUTOMATIC_KINDS
from offline_ggq.features.bases import Features as Features
from offline_ggq.features.bases import Recipe as Recipe
from offline_ggq.features.bases import Shrinkage as Shrinkage
from offline_ggq.features.formula import custom_features as custom_features
