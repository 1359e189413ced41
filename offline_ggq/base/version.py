# It moves whenever the public surface or a stored format does. See scripts/release.py.
__version__ = "0.11.0"
