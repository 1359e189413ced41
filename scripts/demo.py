"""Installs the package in .venv and runs the demo. Arguments go to ``offline-ggq demo``."""

import subprocess
import sys

from environment import prepare

if __name__ == "__main__":
    sys.exit(subprocess.call([prepare(".venv"), "-m", "offline_ggq", "demo", *sys.argv[1:]]))
