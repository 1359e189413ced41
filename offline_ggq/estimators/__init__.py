"""What users hold: the estimators, and their results, which are views of a frozen model.

In go a log of visits and the user's settings. Out comes a result, which answers in the user's own
columns and labels. The statistics are in earlier rooms.

In reading order: `ggq` is the main estimator, `estimator` what it shares with the others, and
`iteration` those others. `rule` is what every fitted rule offers, `results` what one with intervals
adds, and `averages` its means over a table. `simulator`, `simulator_result` and `strategies` are
the g-formula. `loading` opens a file as a result, and imports none of the code that fits.
"""
