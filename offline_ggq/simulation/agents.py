# SHIM
from offline_ggq.simulation.policy import Function as Function
from offline_ggq.simulation.policy import Predictor as Predictor
from offline_ggq.simulation.policy import agent_of as agent_of
from offline_ggq.simulation.policy import are_probabilities as are_probabilities
