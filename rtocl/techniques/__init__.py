"""How the variables of a plan become dose and treatment beams: beamlets, spots within limits, or leaves."""
