"""The benchmarks, the demo and the paper's experiments.

In go seeds and settings. Out come tables and figures, in a folder from which a study resumes.
Wherever they can, studies use the package's public names, as a user's program would.

    paper         the paper's cohorts, features and classical method
    cohorts       simulated visit tables
    references    the rules that come with an environment, and policies scored beside them
    scenarios     a study's environments: their grades of log, and a policy's value
    checkpoints   a study's folder
    runner        what the two benchmarks share: their logs, and doing their runs
    baselines     the agents and the estimators that others are compared with
    methods       the list of agents, and one run of one
    benchmark     the benchmark of agents, and its normalised scores
    estimation    the benchmark of off-policy estimators
    aggregation   either benchmark's table, which `typesetting` writes as Markdown or LaTeX
    regrets       the further tables and the figure of the hand-made scenarios
    demo          one cohort, with the learned rule drawn beside the optimal one
    replication   the paper's figures, made again
"""
