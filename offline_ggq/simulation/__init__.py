"""Acting in a Gymnasium environment: policies, logging, rollouts, and a learned simulator."""
