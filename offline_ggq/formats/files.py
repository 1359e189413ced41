# SHIM
from offline_ggq.formats.storage import read_file as read_file
from offline_ggq.formats.storage import write_file as write_file
from offline_ggq.formats.versions import MINARI as MINARI
from offline_ggq.formats.versions import MODEL as MODEL
from offline_ggq.formats.versions import SIMULATOR as SIMULATOR
from offline_ggq.formats.versions import STUDY as STUDY
