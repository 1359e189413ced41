"""Builds block-sparse features of a state and an action from data."""
