"""The work that speed.py and scale.py time, and how it is measured."""
