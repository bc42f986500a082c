"""The three phases of the two-periodic Aztec diamond, told apart by how much the heights vary."""

import numpy as np

import jaxcftp
from experiments.report import Report, main
from jaxcftp import plot
from jaxcftp.models.tilings.dominoes import two_periodic

WEIGHT = 0.5


def run(report: Report, order: int = 300, n: int = 64) -> None:
    region = jaxcftp.aztec_diamond(order)
    model = jaxcftp.Dominoes(region, two_periodic(region, WEIGHT))
    samples = jaxcftp.sample(model, 0, n).samples
    variance = model.heights(samples).var(0, ddof=1)
    report.section(f"The variance of a height, over {n} diamonds of order {order}")
    across, down = abs(np.indices(variance.shape) - order) / order
    # Towards the diamond's corners; towards its sides the smooth region has cusps.
    far, near = np.maximum(across, down), np.minimum(across, down)
    corners, ring, centre = (
        variance[(low <= far) & (far < high) & (near < 0.2)].mean()
        for low, high in ((0.8, 1), (0.4, 0.55), (0, 0.2))
    )
    report.check("frozen corners", f"{corners:.2f}", "near 0", corners < 0.1)
    report.note("rough ring", f"{ring:.2f}")
    report.check("smooth centre", f"{centre:.2f}", "between", corners < centre < ring)
    tiling, phases = report.figure("two_periodic", 2, size=(7, 6.4))
    plot.dominoes(samples[0], ax=tiling)
    image = phases.imshow(np.where(across + down <= 1, variance, np.nan), cmap="magma")
    phases.figure.colorbar(image, ax=phases, shrink=0.8, label="variance of the height")
    phases.set_axis_off()


if __name__ == "__main__":
    main(__doc__, run)
