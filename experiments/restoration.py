"""Restore a noisy binary image from exact samples of the posterior, under an Ising prior."""

import numpy as np

import jaxcftp
from experiments.report import Report, main

BETA, NOISE = 0.45, 0.15  # the prior's smoothness, and the chance that a pixel is flipped


def picture(side: int) -> np.ndarray:
    """A ring, a disc and a wave, as ±1."""
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    ring = abs(np.hypot(x - 0.33, y - 0.33) - 0.19) < 0.06
    return np.where(
        ring | (np.hypot(x - 0.78, y - 0.3) < 0.12) | (y > 0.78 + np.sin(12 * x) / 12), 1, -1
    )


def run(report: Report, side: int = 128, n: int = 500) -> None:
    truth = picture(side)
    seen = np.where(np.random.default_rng(0).random(truth.shape) < NOISE, -truth, truth)

    # The likelihood of a pixel x is proportional to exp(evidence * seen * x): a field.
    evidence = np.log((1 - NOISE) / NOISE) / 2
    posterior = jaxcftp.Ising(jaxcftp.grid(truth.shape), weights=BETA, field=evidence * seen)
    marginal = (jaxcftp.sample(posterior, 0, n).samples > 0).mean(0)
    estimate, doubt = np.where(marginal > 0.5, 1, -1), np.minimum(marginal, 1 - marginal)

    report.section(f"Restoring a {side} x {side} image from {n} exact samples")
    wrong = estimate != truth
    report.mean("error rate before", (seen != truth).ravel(), NOISE)
    report.check("error rate after", f"{wrong.mean():.4f}", "under 0.05", wrong.mean() < NOISE / 3)
    ratio = doubt[wrong].mean() / doubt[~wrong].mean()
    report.check("doubt at wrong pixels, over right ones", f"{ratio:.1f}", "over 3", ratio > 3)
    panels = {
        "truth": truth,
        f"seen: {np.mean(seen != truth):.1%} wrong": seen,
        f"restored: {wrong.mean():.1%} wrong": estimate,
        "chance of being wrong": doubt,
    }
    for ax, (title, image) in zip(
        report.figure("restoration", 4, (2.8, 2.8)), panels.items(), strict=True
    ):
        shown = ax.imshow(
            image, cmap="Reds" if image is doubt else "Blues", interpolation="nearest"
        )
        ax.set(title=title, xticks=[], yticks=[])
    ax.figure.colorbar(shown, ax=ax, shrink=0.8)


if __name__ == "__main__":
    main(__doc__, run)
