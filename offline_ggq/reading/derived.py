# SHIM
from offline_ggq.data.options import REWARD as REWARD
from offline_ggq.reading.actions import upper_end as upper_end
from offline_ggq.reading.draft import blanked as blanked
from offline_ggq.reading.draft import tidied as tidied
