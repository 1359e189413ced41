"""Estimates with intervals, from a solved fit or from a log and a policy.

In goes a `Solved` fit, and out come the errors of θ. Or in go a log and a policy, and out come
values, gains, contrasts and curves, each with every patient's part in its error.

Each kind of interval has its variance from here:

    Q or a contrast in one state, and θ     variance.uncertainty_of, and for a default fit also
                                            the plan's errors, from qlearning.planning.plan_in
    a policy's value or gain, and bounds    cross_fit.CrossFit.estimate
    a fit's average contrast                contrasts.Averages.projection, which is stored, and
                                            which the model's `FittedModel.average` applies
    the effect in a group                   contrasts.Effects.means
    a doubly robust curve                   strategy_curves.CurveScore.curves
    a g-formula curve                       strategy_curves.GFormula.curves
    an observed curve                       curves.Observed.curves

The first has an allowance for shrinkage, which `features.bases` makes with the penalties. The
plan's errors join θ's as further columns, in the model's `QFunction.with_errors`.
All but the first rest on the sum of squared influence values, and on the allowances in `variance`.

In reading order:

- `variance`: `Influence`, and the sandwich and the bootstrap of θ.
- `starts`: the states that a value is averaged over, and the logged paths from them.
- `score`: the orthogonal score of one fold.
- `cross_fit`: the loop over `Folds`, and the estimates that are read off their scores.
- `contrasts`: that score's means for one action in place of another.
- `curves`: curves with their errors, and the observed ones.
- `strategy_curves`: the two estimators of a strategy's curves.
"""
