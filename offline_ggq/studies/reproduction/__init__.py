"""The experiments of Ertefaie (arXiv:1406.0764), run again."""
