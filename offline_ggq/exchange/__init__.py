"""Transitions and environments in the forms that other RL libraries take."""
