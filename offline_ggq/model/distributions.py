# SHIM
from offline_ggq.model.expressions import Conditioning as Conditioning
from offline_ggq.model.expressions import columns_read as columns_read
from offline_ggq.model.expressions import next_name as next_name
from offline_ggq.model.expressions import widened as widened
from offline_ggq.model.simulator import LEAST_SCALE as LEAST_SCALE
from offline_ggq.model.simulator import Categorical as Categorical
from offline_ggq.model.simulator import Certainty as Certainty
from offline_ggq.model.simulator import Distribution as Distribution
from offline_ggq.model.simulator import Estimated as Estimated
from offline_ggq.model.simulator import Exact as Exact
from offline_ggq.model.simulator import Hurdle as Hurdle
from offline_ggq.model.simulator import Linear as Linear
from offline_ggq.model.simulator import Moves as Moves
from offline_ggq.model.simulator import Numeric as Numeric
from offline_ggq.model.simulator import Predictor as Predictor
from offline_ggq.model.simulator import within_scale as within_scale
