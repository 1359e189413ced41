"""Chronic diseases that are drawn from a number, each with its exact answer.

`traits` draws the kind of problem, and `grammar` a `Disease`, a `Record` and a `Practice` of that
kind. `problem` prices the treatments. `population` simulates the result, `grid` turns it into a
finite MDP, and `solver` solves that.

These files define `ChronicCare-v0`. Any change to what they draw or simulate needs a new id.
"""
