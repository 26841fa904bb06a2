"""Maps, streams and caustics, against a free-streaming wave that has folded into three streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jcoldice as jc
from jcoldice.project import on_region

K = 2 * np.pi


def flow(q):
    return q.at[0].add(2 * jnp.sin(K * q[0]) / K), velocity(q[0], jnp)[: len(q)]


def velocity(q, xp=np):
    return xp.stack([xp.sin(K * q), 0.3 + 0.2 * xp.cos(K * q), 0 * q + 5], -1)


def folded(dim=2, cells=256):
    return jc.sheet_from_function(flow, jc.Grid((cells, 3, 3)[:dim]))


def roots(x):
    def miss(q):
        return q + 2 * np.sin(K * q) / K - x

    return np.array([brentq(miss, a, b) for a, b in [(0, 1 / 3), (1 / 3, 2 / 3), (2 / 3, 1)] if miss(a) * miss(b) < 0])


def binned(voxels):
    """Return the mass, streams, mean and dispersion in each voxel, by the midpoint rule in q."""
    q = (np.arange(4_000_000) + 0.5) / 4_000_000
    voxel = ((q + 2 * np.sin(K * q) / K) * voxels).astype(int)
    mass, streams = np.bincount(voxel), np.bincount(voxel, abs(1 + 2 * np.cos(K * q)))
    mean, square = (np.stack([np.bincount(voxel, u**n) / mass for u in velocity(q).T], 1) for n in (1, 2))
    return mass * voxels / len(q), streams * voxels / len(q), mean, np.sqrt(abs(square - mean**2))


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_streams_and_velocities_match_the_three_stream_region(dim):
    sheet, grid, (_, streams, mean, dispersion) = folded(dim), (20, 2, 2)[:dim], binned(20)
    line = (slice(None), *[1] * (dim - 1))
    found = jc.stream_count(sheet, grid)[line]
    np.testing.assert_allclose(found, streams, atol=5e-3)
    np.testing.assert_allclose(found[np.r_[:7, 8:12, 13:20]], [1] * 7 + [3] * 4 + [1] * 7, rtol=1e-10)
    np.testing.assert_allclose(jc.mean_velocity(sheet, grid)[line], mean[:, :dim], atol=2e-3)
    np.testing.assert_allclose(jc.velocity_dispersion(sheet, grid)[line], dispersion[:, :dim], atol=2e-3)


def test_maps_are_exact_for_a_linear_flow():
    def shear(q):
        return jnp.array([[2.0, 0.5], [0.3, 1.5]]) @ q, jnp.array([[2.0, 0.5], [0.9, 4.5]]) @ q

    sheet = jc.sheet_from_function(shear, jc.Grid((5, 4), 2.0, -1.0, periodic=False))
    window = jc.Grid((4, 5), (0.8, 0.5), (-0.3, 0.1), periodic=False)
    centres = np.stack(np.meshgrid(-0.2 + 0.2 * np.arange(4), 0.15 + 0.1 * np.arange(5), indexing="ij"), -1)
    np.testing.assert_allclose(jc.mean_velocity(sheet, window), centres * [1, 3], atol=1e-12)
    spread = np.broadcast_to(np.array([0.2, 0.3]) / 12**0.5, centres.shape)
    np.testing.assert_allclose(jc.velocity_dispersion(sheet, window), spread, rtol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_streams_at_points_are_the_roots_of_the_map(dim):
    places = [0.1, 0.43, 0.55, 0.9]
    found = jc.streams_at(folded(dim), [[x + 1, 1 / 3, 0.2][:dim] for x in places], max_streams=4)
    assert found.number.tolist() == [1, 3, 3, 1]
    for i, x in enumerate(places):
        q = roots(x)
        q = q[np.argsort(abs(1 + 2 * np.cos(K * q)))]
        np.testing.assert_allclose(found.q[i, : len(q), 0], q, atol=1e-4)
        np.testing.assert_allclose(found.density[i, : len(q)], 1 / abs(1 + 2 * np.cos(K * q)), rtol=1e-2)
        np.testing.assert_allclose(found.u[i, : len(q)], velocity(q)[:, :dim], atol=1e-3)
    with pytest.raises(jc.InputError, match="has 3 streams"):
        jc.streams_at(folded(dim), [[0.5] * dim], max_streams=2)


@pytest.mark.parametrize("dim", [2, 3])
def test_caustics_lie_where_the_jacobian_vanishes(dim):
    q, x = jc.caustics(folded(dim))
    np.testing.assert_allclose(abs(q[..., 0] - 0.5), 1 / 6, atol=1e-4)
    np.testing.assert_allclose(abs(x[..., 0] - 0.5), 1 / 3 + 3**0.5 / K - 0.5, atol=1e-6)
    assert (x[..., 0] < 0.5).any() and (x[..., 0] > 0.5).any()


def test_a_window_across_the_seam_and_in_tiles_is_part_of_the_whole(monkeypatch):
    sheet = jc.sine_waves([1.5, 0.8], 6)
    whole = np.tile(jc.density(sheet, 16), (3, 3))
    monkeypatch.setattr(on_region, "TILE", 100)
    window = jc.Grid((22, 9), (22 / 16, 9 / 16), (-5 / 16, 12 / 16), periodic=False)
    np.testing.assert_allclose(jc.density(sheet, window), whole[11:33, 12:21], rtol=1e-11)


def test_subdivision_follows_the_curved_elements():
    sheet, expected = folded(cells=16), binned(20)[0]
    straight, curved = (abs(jc.density(sheet, (20, 2), subdivisions=n)[:, 0] - expected).mean() for n in (1, 8))
    assert curved < 3e-3 and straight > 5 * curved


@pytest.mark.slow
@pytest.mark.optimised
def test_a_window_of_8192_squared_keeps_the_mass():
    density = jc.density(jc.sine_waves([1.5, 0.8], 16), 8192)
    assert float(density.mean()) == pytest.approx(1.0, rel=1e-12)
    np.testing.assert_allclose(
        density.reshape(16, 512, 16, 512).mean((1, 3)), jc.density(jc.sine_waves([1.5, 0.8], 16), 16)
    )


def test_the_mean_of_a_field_and_its_gradient():
    def moved(shift):
        sheet = jc.sheet_from_function(lambda q: (q + shift, q), jc.Grid((3, 3), periodic=False))
        sheet = jc.with_fields(sheet, nodes={"origin": lambda q: q[0]})
        return jc.mean_field(sheet, jc.Grid((2, 2), 0.5, 0.3, periodic=False), "origin")[0, 1]

    value, slope = jax.value_and_grad(moved)(0.1)
    np.testing.assert_allclose([value, slope], [0.325, -1], rtol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sheet: jc.density(sheet, 8, subdivisions=0), "subdivisions"),
        (lambda sheet: jc.density(sheet, jc.Grid((8, 8), 20.0, periodic=False)), "units of q"),
        (lambda sheet: jc.mean_field(sheet, 8, "levels"), "did you mean 'level'"),
        (lambda sheet: jc.stream_count(jc.Snapshot(sheet, False), 8), r"give its \.state"),
        (lambda sheet: jc.radial_profile(sheet, [0.5, 0.5], [0.1, 0.7]), "half of a periodic box"),
        (lambda sheet: jc.streams_at(sheet, [0.5, 0.5]), "shape"),
        (lambda sheet: jc.sample_particles(sheet, 2**40), "limit"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jc.InputError, match=message):
        call(jc.sine_waves([1.5, 0.8], 6))
