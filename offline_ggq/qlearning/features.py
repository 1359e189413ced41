# SHIM
from offline_ggq.qlearning.linear_ggq import FeatureChoice as FeatureChoice
from offline_ggq.qlearning.linear_ggq import build_features as build_features
from offline_ggq.qlearning.linear_ggq import named_kind as named_kind
