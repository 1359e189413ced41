"""Positivity: measures where the log supports an action.

In go logged visits, and the features that were built for them. Out comes a `Support`: the cells in
which there are enough data, with the model of practice. `support` is the one file.
"""
