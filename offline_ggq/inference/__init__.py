"""What a solution can be trusted for: errors, intervals, tests, support and weights."""
