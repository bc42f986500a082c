"""A Markov chain given by its transition matrix."""
