"""Counterfactuals, and regions of them (D. Maragno, Optimization with constraint learning, chapters 5 and 6)."""
