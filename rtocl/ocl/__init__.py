"""Optimisation with constraint learning: fitted models as constraints."""
