# SHIM
from offline_ggq.simulation.observations import by_action as by_action
from offline_ggq.simulation.observations import observed_states as observed_states
from offline_ggq.simulation.policy import Aligned as Aligned
from offline_ggq.simulation.policy import PolicyView as PolicyView
from offline_ggq.simulation.policy import named_inputs as named_inputs
from offline_ggq.simulation.policy import one_label_a_row as one_label_a_row
