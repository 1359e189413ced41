"""The lines of speed.py, and how they are measured."""
