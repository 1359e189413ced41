"""Frozen models, and the functions that turn them into Q, intervals, advice and draws.

In go states, as arrays. Out come answers. Nothing here fits anything or imports code that does,
so a stored model answers the same whatever learner the package has.
"""
