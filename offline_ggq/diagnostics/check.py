# SHIM
from offline_ggq.diagnostics.assumptions import Check as Check
from offline_ggq.diagnostics.assumptions import p_text as p_text
