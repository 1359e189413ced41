# SHIM
from offline_ggq.reading.reader import is_folder as is_folder
from offline_ggq.reading.reader import parts_in as parts_in
