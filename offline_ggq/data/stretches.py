# SHIM
from offline_ggq.data.follow_up import in_stretches as in_stretches
from offline_ggq.data.follow_up import stretch_notes as note_on

__all__ = ["in_stretches", "note_on"]
