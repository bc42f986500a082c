"""Code that several families of models share: parameters, observables and random noise."""
