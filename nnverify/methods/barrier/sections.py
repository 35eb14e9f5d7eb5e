"""The tube's sections: ellipsoids {q < 0}, where q has no offsets and no slope at its centre."""

import math
from collections.abc import Sequence

import numpy as np

from nnverify.methods.barrier.forecast import directions, nearest_plane
from nnverify.methods.barrier.hazards import Hazard, pressure
from nnverify.methods.barrier.meter import Meter
from nnverify.methods.barrier.proof import Claim, prove
from nnverify.methods.barrier.quadratic import Frame, Quadratic, negative_box, rounding
from nnverify.methods.barrier.step import affine_range
from smc_engine.arrays import Array

_CLEARING_BOXES = 3000
_ROOM = 1e-3  # covers the rounding of a fence, for any frame that `whitening` can give


def shell(section: Quadratic) -> Frame:
    """Return the frame in which the ellipsoid is about the unit ball."""
    return Frame(
        section.centre, np.linalg.inv(section.rows[1:]) * math.sqrt(-2 * section.offsets[0])
    )


def samples(section: Quadratic, level: float) -> Array:
    """Return points on the ellipsoid's shell, where q is `level`, and further in."""
    size, inner = len(section.centre), math.sqrt(1 - level / section.offsets[0])
    units = directions(size, 40 * size)
    return shell(section).points(
        np.vstack([units * 0.999999, units * inner, directions(size) * inner / 2])
    )


def fence(sections: Sequence[Quadratic]) -> Quadratic:
    """Return one ellipsoid that holds them all."""
    if len(sections) == 1:
        return sections[0]
    centres, bases = map(np.array, zip(*map(shell, sections), strict=True))
    centre, shape = centres.mean(axis=0), np.einsum("kij,klj->il", bases, bases) / len(bases)
    shape += 2 * np.cov(centres.T, bias=True)
    root = np.linalg.inv(np.linalg.cholesky(shape + 1e-6 * np.diag(shape.diagonal())))
    # A section is centre + basis @ y with |y| <= 1, so this is the triangle inequality.
    reach = np.linalg.norm((centres - centre) @ root.T, axis=1) + np.linalg.norm(
        root @ bases, 2, axis=(1, 2)
    )
    size, radius = len(centre), reach.max() * (1 + _ROOM)
    return Quadratic(
        centre, np.vstack([np.zeros(size), root]), np.append(-(radius**2) / 2, np.zeros(size))
    )


def shadow(section: Quadratic, bends: Array, scale: float) -> Quadratic:
    """Return about the cylinder that the scaled ellipsoid sweeps where `bends` do not see."""
    views = bends @ shell(section).basis
    _, sizes, turn = np.linalg.svd(views / np.linalg.norm(views, axis=1, keepdims=True), False)
    root = turn[sizes > 1e-9 * sizes[0]] @ section.rows[1:] / scale
    return Quadratic(
        section.centre, np.vstack([section.rows[0], root]), section.offsets[: 1 + len(root)]
    )


def clears(section: Quadratic, hazards: list[Hazard], meter: Meter, proving: bool) -> list[bool]:
    """Say of each hazard whether the ellipsoid misses it: proven, or as a guess."""
    frame, answers = shell(section), []
    axes = Frame(frame.origin, np.diag(np.linalg.norm(frame.basis, axis=1)))
    lows, highs = negative_box(section, axes).T[:, None]
    for hazard in hazards:
        if (
            affine_range(lows, highs, axes, hazard.A)[0] > hazard.b + rounding(0) * abs(hazard.b)
        ).any():
            answers.append(True)
            continue
        line = hazard.near(Frame(frame.origin, frame.basis / 2))
        spread = line.gain @ frame.basis
        weights = nearest_plane(line.mean, spread @ spread.T)
        distance = math.sqrt(max(float(weights @ line.mean), 0.0))
        # Scaled so, the weight that the kernel has to find is near 1.
        weights *= -2 * section.offsets[0] / max(distance, 1.0)
        claim = Claim(hazard, pressure(weights), section, 0.0, capped=False)
        if hazard.curve is None:
            likely = distance > 1
        else:
            likely = bool(claim.excess(samples(section, section.offsets[0] / 2)).max() < 0)
        meter.charge(calls=0.2)
        if likely and proving:
            proof = prove(
                claim,
                frame,
                meter,
                tolerance=0.0,
                boxes=_CLEARING_BOXES,
                enough=-1e-9,
                hopeless=0.0,
            )
            likely = proof.excess < 0
        answers.append(likely)
    return answers
