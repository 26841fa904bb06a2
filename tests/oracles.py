"""Answers by methods that share nothing with the package."""

import itertools
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not (SHARED / "reference").is_dir(), reason="the folder ../shared is absent")

EDGES = {2: [(0, 1), (1, 2), (0, 2)], 3: [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]}


AWKWARD = [
    "general",
    "flat",
    "in a grid plane",
    "on nodes",
    "partly on planes",
    "an ulp off planes",
    "sliver",
    "needle",
    "tiny",
    "far away",
    "longer than the box",
]
SHAPES = {2: (4, 8), 3: (2, 4, 4)}


def awkward(kind, dim, rng):
    """Six simplices in voxel units."""
    points = rng.uniform(-0.6, 1.6, (6, dim + 1, dim))
    match kind:
        case "flat":
            points[:, -1] = (points[:, 0] + points[:, 1]) / 2
            points[0], points[1, 1:] = points[0, 0], points[1, 1]
        case "in a grid plane":
            points[..., 0] = 1.0
            points[:2, :, 1] = 0.0
        case "on nodes":
            points = np.round(points)
        case "partly on planes":
            points = np.where(rng.random(points.shape) < 0.5, np.round(points), points)
        case "an ulp off planes":
            points = np.round(points) + 1 + rng.integers(-1, 2, points.shape) * 2.0**-51
        case "sliver":
            points[:, 2:] = points[:, :1] + rng.random((6, dim - 1, 1)) * (points[:, 1:2] - points[:, :1])
            points += 1e-12 * rng.normal(size=points.shape)
        case "needle":
            points[:, 2:] = points[:, :1] + 1e-12 * rng.normal(size=(6, dim - 1, dim))
        case "tiny":
            points = 1 + 1e-9 * (points - 0.5)
        case "far away":
            points += 4096
        case "longer than the box":
            points[..., 1:] = 0.9 + 0.1 * points[..., 1:]
            points[..., 0] *= 3
    return points


def rational_projection(points, weights, shape, periodic=True):
    """Voxel masses and the mass outside, by cutting edges at grid planes in exact fractions. Voxel units."""
    grid, outside = np.full(shape, Fraction(0)), Fraction(0)
    for simplex, weight in zip(points, np.broadcast_to(np.transpose(weights), points.shape[1::-1]).T, strict=True):
        pieces = [(Fraction(1), [[Fraction(float(c)) for c in (*p, w)] for p, w in zip(simplex, weight, strict=True)])]
        for axis in range(len(shape)):
            pieces = [part for piece in pieces for part in _between_planes(*piece, axis)]
        for share, vertices in pieces:
            *centre, mean = (sum(column) / len(vertices) for column in zip(*vertices, strict=True))
            voxel = np.array([math.floor(c) for c in centre])
            if periodic or ((voxel >= 0) & (voxel < shape)).all():
                grid[tuple(voxel % shape)] += share * mean
            else:
                outside += share * mean
    return grid.astype(float), float(outside)


def _between_planes(share, vertices, axis):
    plane = math.floor(min(v[axis] for v in vertices)) + 1
    for (i, a), (j, b) in itertools.permutations(enumerate(vertices), 2):
        if a[axis] < plane < b[axis]:
            t = (plane - a[axis]) / (b[axis] - a[axis])
            cut = [p + t * (q - p) for p, q in zip(a, b, strict=True)]
            yield from _between_planes(share * t, [*vertices[:j], cut, *vertices[j + 1 :]], axis)
            yield from _between_planes(share * (1 - t), [*vertices[:i], cut, *vertices[i + 1 :]], axis)
            return
    yield share, vertices


def qhull_shares(simplex, shape):
    """The share of a simplex's volume in each voxel of a grid that holds it. Voxel units."""
    dim, hull, shares = len(shape), ConvexHull(simplex), np.zeros(shape)
    for voxel in np.ndindex(shape):
        walls = np.block([[-np.eye(dim), np.c_[list(voxel)]], [np.eye(dim), -np.c_[list(voxel)] - 1]])
        faces = np.vstack([hull.equations, walls])
        inside = linprog(
            [0] * dim + [-1], np.c_[faces[:, :dim], np.ones(len(faces))], -faces[:, dim], bounds=(None, None)
        )
        if inside.x[dim] > 1e-6:
            shares[voxel] = ConvexHull(HalfspaceIntersection(faces, inside.x[:dim]).intersections).volume / hull.volume
    return shares


def live(sheet):
    """Each live simplex's q (unwrapped), displacement and u at its nodes, and its weights."""
    elements = np.asarray(sheet.simplices)[: int(sheet.simplex_count)]
    q = np.asarray(sheet.q)[elements]
    if sheet.lattice.periodic:
        q = q - np.round((q - q[:, :1]) / sheet.lattice.box) * sheet.lattice.box
    return (
        q,
        np.asarray(sheet.displacement)[elements],
        np.asarray(sheet.u)[elements],
        np.asarray(sheet.weights)[: len(q)],
    )


def volumes(vertices):
    return np.linalg.det(vertices[:, 1:] - vertices[:, :1]) / math.factorial(vertices.shape[2])


def assert_conforming(sheet):
    """The simplices tile the lattice's box face to face, with one tracer in the middle of each edge."""
    dim, lattice, q = sheet.dim, sheet.lattice, live(sheet)[0]
    elements, nodes = np.asarray(sheet.simplices)[: len(q)], int(sheet.node_count)
    assert np.array_equal(np.unique(elements), np.arange(nodes))
    assert volumes(q[:, : dim + 1]).min() > 0
    assert volumes(q[:, : dim + 1]).sum() == pytest.approx(np.prod(lattice.box), rel=1e-12)
    a, b = np.transpose(EDGES[dim])
    np.testing.assert_allclose(q[:, dim + 1 :], (q[:, a] + q[:, b]) / 2, atol=1e-14)
    edges = np.stack([*np.sort([elements[:, a], elements[:, b]], 0), elements[:, dim + 1 :]], -1).reshape(-1, 3)
    edges = np.unique(edges, axis=0)
    assert len(edges) == len(np.unique(edges[:, :2], axis=0)) == len(np.unique(edges[:, 2]))
    assert len(edges) + len(np.unique(elements[:, : dim + 1])) == nodes
    faces = np.sort(elements[:, list(itertools.combinations(range(dim + 1), dim))]).reshape(-1, dim)
    faces, owners = np.unique(faces, axis=0, return_counts=True)
    assert owners.max() == 2
    if lattice.periodic:
        assert owners.min() == 2
    else:
        corners = (np.asarray(sheet.q)[faces[owners == 1]] - lattice.origin) / lattice.box
        assert (np.isclose(corners, 0).all(1) | np.isclose(corners, 1).all(1)).any(1).all()


def evaluate(sheet, points):
    """(displacement, u, mass per Lagrangian volume) at Lagrangian points, by fitting each element's polynomial."""
    dim, (q, displacement, u, weights) = sheet.dim, live(sheet)
    results = []
    for point in points:
        offset = point - q[:, 0]
        if sheet.lattice.periodic:
            offset -= np.round(offset / sheet.lattice.box) * sheet.lattice.box
        local = np.linalg.solve((q[:, 1 : dim + 1] - q[:, :1]).transpose(0, 2, 1), offset[..., None])[..., 0]
        barycentric = np.c_[1 - local.sum(1), local]
        s = barycentric.min(1).argmax()
        nodes = np.array([*np.eye(dim + 1), *((np.eye(dim + 1)[[a, b]]).mean(0) for a, b in EDGES[dim])])
        i, j = np.triu_indices(dim + 1)
        fit = np.linalg.solve(nodes[:, i] * nodes[:, j], np.c_[displacement[s], u[s]])
        density = (barycentric[s] * weights[s]).sum() / volumes(q[s : s + 1, : dim + 1])[0]
        results.append([*(barycentric[s, i] * barycentric[s, j]) @ fit, density])
    return np.array(results)


def worst_invariant(sheet):
    """For each simplex, the largest symplectic area of a triangle in a half of it."""
    dim, (q, displacement, u, _) = sheet.dim, live(sheet)
    x, worst = q + displacement, 0
    for tracer, edge in enumerate(EDGES[dim], dim + 1):
        for gone in edge:
            for i, j, k in itertools.combinations({*range(dim + 1), tracer} - {gone}, 3):
                twice = ((x[:, j] - x[:, i]) * (u[:, k] - u[:, i]) - (x[:, k] - x[:, i]) * (u[:, j] - u[:, i])).sum(1)
                worst = np.maximum(worst, abs(twice) / 2)
    return worst


def mesh_signature(sheet):
    """The Lagrangian centres of the simplices, whatever their order in storage."""
    centres = np.round(live(sheet)[0][:, : sheet.dim + 1].mean(1), 9) % 1
    return np.round(centres[np.lexsort(np.round(centres, 8).T)], 8)


def zeldovich_voxel_means(amplitude, voxels):
    """The exact mean density in each voxel for x = q + amplitude / (2 pi) sin(2 pi q), before shell crossing."""
    walls = np.linspace(0, 1, voxels + 1)
    low, high = walls - 1, walls + 1
    for _ in range(60):
        q = (low + high) / 2
        left = q + amplitude / (2 * np.pi) * np.sin(2 * np.pi * q) < walls
        low, high = np.where(left, q, low), np.where(left, high, q)
    return np.diff(q) * voxels
