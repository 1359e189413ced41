"""Installs everything in .venv-dev and runs the tests. Arguments go to pytest."""

import subprocess
import sys

from environment import ROOT, development_python

if __name__ == "__main__":
    sys.exit(subprocess.call([development_python(), "-m", "pytest", *sys.argv[1:]], cwd=ROOT))
