"""Planning under risk limits."""
