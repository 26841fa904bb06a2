"""White noise whose large scales do not depend on the resolution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, Shaped, UInt32

from jcoldice.arguments import public, seed_words
from jcoldice.errors import InputError, counts_per_axis
from jcoldice.initial.fourier import Fourier, wave_numbers
from jcoldice.parallel.devices import DeviceGroup, Each


@public
def white_noise(seed: int | Shaped[ArrayLike, "..."], shape: Sequence[int]) -> Float[Array, "*shape"]:
    """Independent normal values of unit variance. A sheet of n cells a side takes 2 n of them a side.

    Each Fourier mode is drawn from the seed and its own wave vector, so one seed gives the same
    long waves at every resolution. A JAX key may stand for the seed.
    """
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError(f"the shape of the noise must list 2 or 3 sizes, not {shape!r}")
    return _white_noise(seed_words(seed), counts_per_axis("shape", shape, len(shape)))


def white_noise_planes(seed: int, n: int, dim: int, devices: DeviceGroup) -> Each:
    """The field of `white_noise` on n points a side, dealt out in planes over a group of devices."""

    def planes(words: Array) -> Each:
        fourier = Fourier(n, dim, devices)
        waves = jnp.broadcast_arrays(*fourier.waves())
        opposite = [jnp.where(2 * wave == -n, wave, -wave) for wave in waves]
        modes = (_drawn(words, waves) + _drawn(words, opposite).conj()) / (2 * math.sqrt(n**dim))
        return Each(fourier.field(modes, n, whole=True))

    return devices.run(planes, seed_words(seed))


def wrong_variance(noise: Any) -> str | None:
    """Return a message if the variance of the noise is far from 1.

    A field whose long waves are the stronger is let pass, since a fit gives such a field where the data say nothing of
    the short waves.
    """
    field = np.asarray(noise[: max(4, 2**24 * len(noise) // np.size(noise))], float)
    variance, tiles = field.var(), field[tuple(slice(n - n % 4) for n in field.shape)]
    means = tiles.reshape([x for n in tiles.shape for x in (4, n // 4)]).mean(tuple(range(1, 2 * field.ndim, 2)))
    smooth = means.var() * tiles.size / means.size > 3 * variance
    if variance > 0 and not smooth and abs(math.log(variance)) > 0.3 + 6 / math.sqrt(field.size):
        return (
            f"the noise has a variance of {variance:.3g}, not 1, so the displacements will be {variance**0.5:.3g} "
            "times what the spectrum says; divide it by its standard deviation"
        )
    return None


@partial(jax.jit, static_argnames="shape")
def _white_noise(words: UInt32[Array, " 2"], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    # Pairing each mode with its opposite makes any complex noise Hermitian, the Nyquist planes included.
    modes = _drawn(words, jnp.meshgrid(*(jnp.asarray(wave_numbers(n)) for n in shape), indexing="ij"))
    return jnp.fft.ifftn(modes).real * math.sqrt(modes.size)


def _drawn(words: UInt32[Array, " 2"], waves: Sequence[Int[Array, "*modes"]]) -> Complex[Array, "*modes"]:
    """A complex normal value for each mode, drawn from the seed and the mode's wave vector alone."""

    def draw(*wave: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        for number in wave:
            key = jax.random.fold_in(key, number.astype(jnp.uint32))
        return jax.lax.complex(*jax.random.normal(key, (2,), jnp.float32).astype(float))

    return jax.vmap(draw)(*(wave.ravel() for wave in waves)).reshape(waves[0].shape)
