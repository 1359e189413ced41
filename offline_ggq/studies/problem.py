# SHIM
from offline_ggq.studies.scenarios import Problem as Problem
from offline_ggq.studies.scenarios import probabilities_in as probabilities_in
from offline_ggq.studies.scenarios import transitions_of as transitions_of
