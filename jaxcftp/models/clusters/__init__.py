"""The random-cluster model, and the spin models that colour its clusters."""
