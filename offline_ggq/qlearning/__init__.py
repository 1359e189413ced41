"""The learners of Q.

In goes a `Task`: weighted transitions and a discount. Out comes a `Solved`: a Q function, with
the equation that it solves. Standard errors and checks belong to later rooms.

In reading order: `learner` has those two types and the Bellman targets. `automatic` is the default
fit, step by step. `planning` plans in its simulator. `linear_ggq` builds features and solves GGQ's
equation for them, by `linear`, or by `grid` for a large table of cells. `fitted_q` is fitted Q
iteration, with boosted trees or with any regressor. `deference` decides whether the rule then keeps
to practice.
"""
