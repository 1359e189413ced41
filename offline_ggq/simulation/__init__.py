"""Acting in a Gymnasium environment: policies, logging and rollouts."""
