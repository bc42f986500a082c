"""The exact zero-field Ising model on an L x L torus, for even L of at least 4.

Kaufman (1949), Physical Review 76, 1232–1243.
"""

import numpy as np
from numpy.typing import ArrayLike

CRITICAL_BETA = float(np.log(1 + np.sqrt(2)) / 2)


def log_partition(side: int, beta: ArrayLike) -> np.ndarray:
    """log Z, for complex β too. With an even side, the branch of each logarithm cancels."""
    b = np.asarray(beta, complex)[..., None]
    k = np.arange(2 * side)
    # Angles k and 2L - k share a branch, so that the sign of their sinh is squared away.
    cosine = np.cos(np.pi * np.minimum(k, 2 * side - k) / side)
    gamma = np.arccosh(np.cosh(2 * b) / np.tanh(2 * b) - cosine)
    gamma[..., :1] = 2 * b + np.log(np.tanh(b))
    gamma[..., side : side + 1] = 2 * b - np.log(np.tanh(b))
    half = side * gamma / 2
    with np.errstate(divide="ignore"):  # one sinh vanishes at the critical point
        logs = [np.log(2 * f(half[..., i::2])).sum(-1) for i in (0, 1) for f in (np.cosh, np.sinh)]
    largest = np.max(np.real(logs), axis=0)
    total = largest + np.log(np.exp(logs - largest).sum(0) / 2)
    return total + side**2 / 2 * np.log(2 * np.sinh(2 * b[..., 0]))


def energy_law(side: int, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """The energies -2L², -2L² + 4, … and their probabilities, by inverting E[exp(-iθH)]."""
    count = side**2 + 1
    energies, theta = 4 * np.arange(count) - 2 * side**2, np.pi * np.arange(count) / (2 * count)
    logs = log_partition(side, beta + 1j * theta)
    law = np.fft.ifft(np.exp(logs - logs[0] + 1j * theta * energies[0])).real
    return energies, np.maximum(law, 0)


def energy_and_heat(side: int, beta: float) -> tuple[float, float]:
    """The mean energy and the specific heat, per site."""
    energies, law = energy_law(side, beta)
    mean = law @ energies
    return mean / side**2, beta**2 * (law @ (energies - mean) ** 2) / side**2
