"""Predictors bound to dose features and patient context, and the published ones."""
