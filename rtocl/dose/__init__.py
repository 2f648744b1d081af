"""Beams, machines, engines, the deposition matrix, DVHs and dose features."""
