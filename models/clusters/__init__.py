"""Dirichlet-process clusters of tracts (Ren, Fox and Bruce)."""
