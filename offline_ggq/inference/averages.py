# SHIM
from offline_ggq.inference.contrasts import Scoring as Scoring
from offline_ggq.inference.contrasts import scoring_of as scoring_of
