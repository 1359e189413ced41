"""Transitions and environments in the forms that other RL libraries take.

In go `Transitions` or a vector environment. Out come another library's objects, and from Minari
`Transitions` again.

    converters   d3rlpy's arrays, stable-baselines3's replay buffer and vector environment
    vec_env      the class of that vector environment, which is apart since it loads torch
    datasets     Minari's datasets, both ways
"""
