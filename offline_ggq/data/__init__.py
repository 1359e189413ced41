"""From an environment or a visit table to transitions."""
