"""The Python interface for notebooks and programs."""
