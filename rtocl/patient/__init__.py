"""Grid, CT, structures, standard names, margins and synthetic patients."""
