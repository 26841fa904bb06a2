"""White noise whose large scales do not depend on the resolution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, UInt32

from jcoldice.errors import InputError, counts_per_axis, is_concrete
from jcoldice.initial.fourier import Fourier, wave_numbers
from jcoldice.parallel.team import Each, Team


def white_noise(seed: Int[ArrayLike, ""], shape: Sequence[int]) -> Float[Array, "*shape"]:
    """Independent normal values of unit variance. A sheet of n cells a side takes 2 n of them a side.

    Each Fourier mode is drawn from the seed and its own wave vector, so one seed gives the same
    long waves at every resolution.
    """
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError(f"the shape of the noise must list 2 or 3 sizes, not {shape!r}")
    return _white_noise(_words(seed), counts_per_axis("shape", shape, len(shape)))


def white_noise_planes(seed: int, n: int, dim: int, team: Team) -> Each:
    """The same field on n points a side, dealt out over a team."""

    def planes(words: Array) -> Each:
        fourier = Fourier(n, dim, team)
        waves = jnp.broadcast_arrays(*fourier.waves())
        opposite = [jnp.where(2 * wave == -n, wave, -wave) for wave in waves]
        modes = (_drawn(words, waves) + _drawn(words, opposite).conj()) / (2 * math.sqrt(n**dim))
        return Each(fourier.field(modes, n, whole=True))

    return team.run(planes, _words(seed))


def _words(seed: Any) -> UInt32[Array, " 2"]:
    """So that a seed gives one field whether or not 64-bit types are on."""
    if not is_concrete(seed):
        return jnp.stack([seed >> 16 >> 16, seed]).astype(jnp.uint32)
    if np.asarray(seed).dtype.kind not in "iu" or not 0 <= int(seed) < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
    return jnp.asarray(np.array(divmod(int(seed), 2**32), np.uint32))


@partial(jax.jit, static_argnames="shape")
def _white_noise(words: UInt32[Array, " 2"], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    # Pairing each mode with its opposite makes any complex noise Hermitian, the Nyquist planes included.
    modes = _drawn(words, jnp.meshgrid(*(jnp.asarray(wave_numbers(n)) for n in shape), indexing="ij"))
    return jnp.fft.ifftn(modes).real * math.sqrt(modes.size)


def _drawn(words: UInt32[Array, " 2"], waves: Sequence[Int[Array, "*modes"]]) -> Complex[Array, "*modes"]:
    def draw(*wave: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        for number in wave:
            key = jax.random.fold_in(key, number.astype(jnp.uint32))
        return jax.lax.complex(*jax.random.normal(key, (2,), jnp.float32).astype(float))

    return jax.vmap(draw)(*(wave.ravel() for wave in waves)).reshape(waves[0].shape)
