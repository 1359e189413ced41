# SHIM
from offline_ggq.reading.draft import extreme_times as extreme_times
from offline_ggq.reading.draft import id_texts as id_texts
from offline_ggq.reading.draft import numbered_ids as numbered_ids
from offline_ggq.reading.draft import times_of as times_of
