"""Files and cells to a typed table, and back. It knows nothing of patients."""
