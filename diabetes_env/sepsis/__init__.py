"""The sepsis model: `model` has its states, its moves and its answer, and `population` runs it."""
