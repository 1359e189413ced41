"""Acting in a Gymnasium environment: policies, logging, rollouts, and a learned simulator.

In go an environment and a policy. Out comes a log of transitions, or a Monte Carlo value.

    observations   observations and masks, in any form that users give them, as rows of states
    policy         any kind of policy, as probabilities of actions; and drawing from them
    environment    an environment's columns, actions, masks and time limit, through its wrappers
    batches        single and vector environments, as one batch of places that step together
    specs          how to make a logged environment again, where that gives the same one
    rollouts       running episodes: `collect` logs them, and `rollout_value` averages them
    learned_env    a learned simulator as an environment

A stored rule needs the first two, so they do not import Gymnasium.
"""
