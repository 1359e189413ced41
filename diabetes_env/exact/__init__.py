"""The exact solver: quadrature over A1c, for each history of drugs."""
