"""The parts of benchmarks/prove.py."""
