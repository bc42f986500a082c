"""Kernels for two-state spins, shared by the Ising and hard-core models."""
