"""Restoring a blurred, noisy image with `regqn.minimize`, a variable for each pixel.

The objective is the misfit plus a smoothed total variation, and the pixels stay between 0 and 1.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds

import regqn
from regqn_backend.problem import Matrix, Vector
from regqn_models.arguments import add_plot, at_least
from regqn_models.pictures import figure

NOISE, WEIGHT, SMOOTHING = 0.03, 0.002, 0.01


def scene(side: int) -> Matrix:
    x, y = np.indices((side, side)) / side
    image = np.zeros((side, side))
    image[np.hypot(x - 0.35, y - 0.35) < 0.25] = 0.6
    image[np.hypot(x - 0.35, y - 0.35) < 0.1] = 0.2
    image[np.abs(x - 0.35) + np.abs(y - 0.78) < 0.14] = 0.8
    image[(np.abs(x - 0.78) < 0.1) & (np.abs(y - 0.5) < 0.4) & (y * 10 % 1 < 0.5)] = 1.0
    return image


def blur(image: Matrix) -> Matrix:
    """Periodic and symmetric, so it is its own transpose."""
    return gaussian_filter(image, sigma=len(image) / 60, mode="wrap")


def objective(pixels: Vector, observed: Matrix) -> tuple[float, Vector]:
    image = pixels.reshape(observed.shape)
    misfit = blur(image) - observed
    down, across = (np.roll(image, -1, axis) - image for axis in (0, 1))
    slope = np.sqrt(down**2 + across**2 + SMOOTHING**2)
    gradient = blur(misfit)
    for axis, direction in enumerate((down / slope, across / slope)):
        gradient += WEIGHT * (np.roll(direction, 1, axis) - direction)
    return float(np.sum(misfit**2) / 2 + WEIGHT * slope.sum()), gradient.ravel()


def restore(observed: Matrix) -> Matrix:
    result = regqn.minimize(
        objective,
        observed.ravel(),
        args=(observed,),
        jac=True,
        bounds=Bounds(0, 1),
        options={"print_level": 1},
    )
    return result.x.reshape(observed.shape)


def draw(images: dict[str, Matrix], path: Path) -> None:
    with figure(path, width=6.6, height=2.5) as canvas:
        for axes, (title, image) in zip(canvas.subplots(1, 3), images.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set(title=title, xticks=[], yticks=[])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=at_least(16), default=128, help="pixels along an edge")
    add_plot(parser, "the three images")
    arguments = parser.parse_args(argv)

    original = scene(arguments.side)
    observed = blur(original) + NOISE * np.random.default_rng(0).standard_normal(original.shape)
    restored = restore(observed)
    before, after = (np.sqrt(np.mean((image - original) ** 2)) for image in (observed, restored))
    print(f"\nThe root-mean-square error fell from {before:.4f} to {after:.4f}.")
    if arguments.plot:
        draw({"original": original, "observed": observed, "restored": restored}, arguments.plot)


if __name__ == "__main__":
    main()
