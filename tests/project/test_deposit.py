"""Several weights at once, on a folded sheet with particles, against rational arithmetic and a direct cloud in cell."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import live, rational_projection

import jcoldice as jc
from jcoldice.project.deposit import Weights, deposit
from jcoldice.project.on_grid import OnGrid
from jcoldice.project.on_region import OnRegion

VOXELS, PARTICLES, ROWS = 4, 4, 18


def folded_with_particles(rng):
    sheet = jc.sine_waves([0.0, 0.0], 3).replace(centred=False)
    simplices = sheet.simplices.at[:PARTICLES].set(sheet.simplices[:PARTICLES, 3:4])
    return sheet.replace(
        displacement=jnp.asarray(rng.normal(0, 0.12, sheet.q.shape)),
        simplices=simplices,
        level=sheet.level.at[:PARTICLES].set(-1),
        particle_count=jnp.int32(PARTICLES),
    )


def expected(sheet, on_nodes):
    q, displacement, *_ = live(sheet)
    x, values = VOXELS * (q + displacement)[:, :3], on_nodes[np.asarray(sheet.simplices)[:ROWS, :3]]
    exact = [rational_projection(x[PARTICLES:], w[PARTICLES:], (VOXELS,) * 2)[0] for w in values.transpose(2, 0, 1)]
    distance = abs((x[:PARTICLES, 0, :, None] - np.arange(VOXELS) - 0.5 + VOXELS / 2) % VOXELS - VOXELS / 2)
    share = np.maximum(1 - distance, 0)
    return np.stack(exact, -1) + np.einsum("pi,pj,pw->ijw", share[:, 0], share[:, 1], values[:PARTICLES, 0])


def on_grid(sheet, on_nodes, options=None):
    target = OnGrid(jc.Grid((VOXELS,) * 2))
    return deposit(sheet, target, options, weights=lambda child: Weights(child.at_vertices(on_nodes))).mass


def on_shifted_box(sheet, on_nodes):
    target = OnRegion(jc.Grid((VOXELS,) * 2, 1.0, (-1 / VOXELS, 0.0), periodic=False))
    return jnp.roll(deposit(sheet, target, weights=lambda child: Weights(child.at_vertices(on_nodes))), -1, 0)


@pytest.mark.parametrize("put", [on_shifted_box, pytest.param(on_grid, marks=pytest.mark.slow)])
def test_several_weights_of_either_sign_and_their_derivatives_are_exact(put, rng):
    sheet = folded_with_particles(rng)
    on_nodes, change = rng.normal(size=(2, len(sheet.q), 3))
    motion, probe = rng.normal(size=sheet.q.shape), rng.normal(size=(VOXELS, VOXELS, 3))

    def moved(step):
        return sheet.replace(displacement=sheet.displacement + step * motion), on_nodes + step * change

    @jax.jit
    def found(step):
        values, pull = jax.vjp(lambda step: put(*moved(step)), step)
        return values, pull(jnp.asarray(probe))[0], jax.jvp(lambda step: put(*moved(step)), (step,), (1.0,))[1]

    values, gradient, tangent = found(0.0)
    slope = (expected(*moved(1e-7)) - expected(*moved(-1e-7))) / 2e-7
    np.testing.assert_allclose(values, expected(sheet, on_nodes), atol=1e-13)
    np.testing.assert_allclose(tangent, slope, atol=1e-6)
    np.testing.assert_allclose(gradient, (probe * slope).sum(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"compensated": True}, {"method": "franklin"}, {"adaptive": True}], ids=str)
def test_every_projector_takes_several_weights(options, rng):
    sheet = folded_with_particles(rng)
    on_nodes = rng.normal(size=(len(sheet.q), 2))
    found = jax.jit(lambda sheet: on_grid(sheet, jnp.asarray(on_nodes), jc.Projection(**options)))(sheet)
    np.testing.assert_allclose(found, expected(sheet, on_nodes), atol=1e-12)
