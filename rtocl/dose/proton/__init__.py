"""The analytical engine for proton pencil-beam scanning."""
