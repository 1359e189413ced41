"""The methods that GGQ is compared with.

`averaged` has plain fitted Q iteration with averaged regressions. `neural` has the agents of
stable-baselines3, and is apart since it loads torch.
"""
