"""Keys, kernels, the traceable loop, and what any model is. This package knows no single model."""
