"""White noise whose large scales do not depend on the resolution."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jcoldice.errors import InputError, counts_per_axis, is_concrete


def white_noise(seed: Int[ArrayLike, ""], shape: Sequence[int]) -> Float[Array, "*shape"]:
    """Independent normal values of unit variance. A sheet of n cells a side takes 2 n of them a side.

    Each Fourier mode is drawn from the seed and its own wave vector, so one seed gives the same
    long waves at every resolution.
    """
    if np.shape(shape) not in ((2,), (3,)):
        raise InputError(f"the shape of the noise must list 2 or 3 sizes, not {shape!r}")
    if is_concrete(seed) and (np.asarray(seed).dtype.kind not in "iu" or not 0 <= int(np.asarray(seed)) < 2**63):
        raise InputError(f"seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
    # As two words, so that a seed gives one field whether or not 64-bit types are on.
    whole = int(np.asarray(seed)) if is_concrete(seed) else jnp.asarray(seed)
    words = [np.uint32(w) if isinstance(w, int) else w.astype(jnp.uint32) for w in _words(whole)]
    return _white_noise(jnp.stack(words), counts_per_axis("shape", shape, len(shape)))


def _words(seed: Any) -> tuple[Any, Any]:
    high = seed >> 16 >> 16
    return high, seed - (high << 16 << 16)


@partial(jax.jit, static_argnames="shape")
def _white_noise(seed: Int[Array, " 2"], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    # Pairing each mode with its opposite makes any complex noise Hermitian, the Nyquist planes included.
    def draw(*wave: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        for number in wave:
            key = jax.random.fold_in(key, number.astype(jnp.uint32))
        return jax.lax.complex(*jax.random.normal(key, (2,), jnp.float32).astype(float))

    waves = jnp.meshgrid(*(jnp.asarray(wave_numbers(n), jnp.int32) for n in shape), indexing="ij")
    modes = jax.vmap(draw)(*(wave.ravel() for wave in waves)).reshape(shape)
    return jnp.fft.ifftn(modes).real * math.sqrt(modes.size)


def wave_numbers(n: int) -> Int[np.ndarray, " n"]:
    """Waves per box, in the order of the FFT."""
    return (np.arange(n) + n // 2) % n - n // 2


def resampled(modes: Complex[Array, "*old"], old: Sequence[int], new: Sequence[int]) -> Complex[Array, "*new"]:
    """The modes of a real FFT, for a grid of another shape: those below both Nyquist frequencies."""
    for axis, (before, after) in enumerate(zip(old, new, strict=True)):
        waves = wave_numbers(after) if axis < len(new) - 1 else np.arange(after // 2 + 1)
        kept = 2 * abs(waves) < min(before, after)
        source = np.where(kept, waves % before, modes.shape[axis])
        modes = jnp.take(modes, source, axis, mode="fill", fill_value=0)
    return modes
