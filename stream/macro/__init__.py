"""Macro series and the forecasts that use them."""
