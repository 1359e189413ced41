"""GGQ, value iteration, and what they return."""
