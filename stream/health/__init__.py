"""Whether a market's index and its feed of sales look sound. Nothing here moves the index.

Start at `monitor.py`, which the daemon and a backtest both use.
"""
