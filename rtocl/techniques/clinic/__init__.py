"""The technique that changes a clinic's own plan: its leaves and MU, or the weights of its spots."""
