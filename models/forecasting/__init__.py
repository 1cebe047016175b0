"""Forecasts from AF-DLM ensembles under ConfHedge."""
