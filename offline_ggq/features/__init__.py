"""Block-sparse features of a state and an action."""
