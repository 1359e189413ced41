"""The benchmark, the demo and the paper's experiments.

In go seeds and settings. Out come tables and figures, in a folder from which a study resumes.
Wherever they can, studies use the package's public names, as a user's program would.

    paper         the paper's cohorts, features and classical method
    scenarios     problems with exact answers: their cohorts, and the scores of a policy
    baselines     the methods that GGQ is compared with
    methods       the benchmark's list of methods, and one run of one
    checkpoints   a study's folder
    benchmark     which runs there are, and their table and figure
    demo          one cohort, with the learned rule drawn beside the optimal one
    replication   the paper's figures, made again
"""
