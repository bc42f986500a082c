"""Keys, couplings, the traceable loop and the batch driver. Knows no model."""
