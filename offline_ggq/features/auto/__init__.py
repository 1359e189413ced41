"""Features that need no knowledge of the condition. docs/automatic-features.md has the method."""
