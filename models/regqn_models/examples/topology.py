"""The stiffest beam that a given amount of material can make, with `regqn.minimize`.

Each finite element has a density between 0 and 1, and one linear constraint limits their mean. The
compliance is a black box: a linear solve gives its value, and the same solve its gradient. The
model is SIMP with a density filter (Bendsøe and Sigmund, Topology Optimization, 2003).
"""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import correlate
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

import regqn
from regqn_backend.problem import Indices, Matrix, Vector
from regqn_models.arguments import add_plot, at_least
from regqn_models.pictures import figure

VOLUME, POISSON, PENALTY, VOID = 0.5, 0.3, 3, 1e-6
CORNERS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def element_stiffness() -> Matrix:
    """Of a bilinear unit square in plane stress, by Gauss's rule on four points."""
    material = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
    stiffness, signs = np.zeros((8, 8)), 2 * CORNERS - 1
    for point in product((-(3**-0.5), 3**-0.5), repeat=2):
        along_x, along_y = (signs * (1 + signs * point)[:, ::-1] / 2).T
        strain = np.zeros((3, 8))
        strain[0, 0::2] = strain[2, 1::2] = along_x
        strain[1, 1::2] = strain[2, 0::2] = along_y
        stiffness += strain.T @ material @ strain / 4
    return stiffness / (1 - POISSON**2)


class Beam:
    """The right half of a beam that rests on its ends and bears a load in its middle."""

    def __init__(self, height: int) -> None:
        self.shape = length, _ = 3 * height, height
        self.size = length * height
        nodes = np.arange((length + 1) * (height + 1)).reshape(length + 1, height + 1)
        corners = np.stack([nodes[i : i + length, j : j + height].ravel() for i, j in CORNERS], 1)
        self._freedoms: Indices = np.stack([2 * corners, 2 * corners + 1], axis=2).reshape(-1, 8)
        self._element = element_stiffness()
        self._load = np.zeros(2 * nodes.size)
        self._load[2 * nodes[0, -1] + 1] = -1
        self._is_fixed = np.zeros(2 * nodes.size, bool)
        self._is_fixed[2 * nodes[0]] = self._is_fixed[2 * nodes[-1, 0] + 1] = True
        # Where each element's entries go in the lower band of the stiffness matrix
        rows, columns = self._freedoms[:, :, None], self._freedoms[:, None, :]
        self._kept = (rows >= columns) & ~(self._is_fixed.take(rows) | self._is_fixed.take(columns))
        self._places = ((rows - columns) * self._load.size + columns)[self._kept]
        self._band_size = (np.ptp(self._freedoms[0]) + 1) * self._load.size
        radius = max(1.5, height / 16)
        offsets = np.arange(-int(radius), int(radius) + 1)
        cone = np.maximum(radius - np.hypot(offsets[:, None], offsets), 0)
        self._cone = cone / cone.sum()

    def filtered(self, values: Vector) -> Vector:
        """Mirrored at the edges, so it is its own transpose and keeps the mean."""
        return correlate(values.reshape(self.shape), self._cone, mode="reflect").ravel()

    def compliance(self, densities: Vector) -> tuple[float, Vector]:
        material = self.filtered(densities)
        moduli = VOID + material**PENALTY
        entries = (moduli[:, None, None] * self._element)[self._kept]
        band = np.bincount(self._places, entries, self._band_size).reshape(-1, self._load.size)
        band[0, self._is_fixed] = 1
        displacement = solveh_banded(band, self._load, lower=True)
        local = displacement[self._freedoms]
        energies = np.sum(local @ self._element * local, axis=1)
        gradient = self.filtered(-PENALTY * material ** (PENALTY - 1) * energies)
        return float(self._load @ displacement), gradient


def design(beam: Beam) -> OptimizeResult:
    return regqn.minimize(
        beam.compliance,
        np.full(beam.size, VOLUME),
        jac=True,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.full(beam.size, 1 / beam.size), ub=VOLUME),
        options={"progress_tol": 1e-4, "print_level": 1},
    )


def draw(material: Matrix, path: Path) -> None:
    with figure(path, width=6.6, height=1.3) as canvas:
        axes = canvas.subplots()
        axes.imshow(np.vstack([material[::-1], material]).T, cmap="gray_r", origin="lower")
        axes.set_axis_off()


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--height", type=at_least(4), default=40, help="in elements")
    add_plot(parser, "the beam")
    arguments = parser.parse_args(argv)

    beam = Beam(arguments.height)
    uniform, result = beam.compliance(np.full(beam.size, VOLUME))[0], design(beam)
    print(f"\nThe compliance fell from {uniform:.1f} to {result.fun:.1f}.")
    if arguments.plot:
        draw(beam.filtered(result.x).reshape(beam.shape), arguments.plot)


if __name__ == "__main__":
    main()
