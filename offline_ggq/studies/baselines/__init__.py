"""The methods that GGQ is compared with. A log goes in, and a policy comes out.

catalogue   `fit_baseline`, and each offline method's name, settings and candidates for tuning
greedy      the policy that they all return
trees       behaviour cloning and fitted Q iteration, with boosted trees
networks    DQN, CQL, BCQ and IQL, in one training loop; it loads torch
online      the agents of stable-baselines3, which act in an environment; it loads torch too
estimators  the off-policy estimators, which give a policy's value from a log
search.csv  the score of each candidate, as scripts/tune_baselines.py wrote it
"""
