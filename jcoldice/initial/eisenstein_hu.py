"""The transfer function of Eisenstein and Hu (1998), with baryon oscillations.

The numbers in the comments are those of their equations.
"""

from jaxtyping import Array, Float

from jcoldice.aliases import Scalar
from jcoldice.host_or_device import library_of

_THETA = 2.7255 / 2.7  # This is the temperature of the microwave background over 2.7 K.


def transfer(k: Float[Array, "*k"], omega_m: Scalar, omega_b: Scalar, h: Scalar) -> Float[Array, "*k"]:
    """The transfer function at k in h/Mpc. It tends to 1 on large scales."""
    xp = library_of(k, omega_m)
    k, matter, baryons = k * h, omega_m * h**2, omega_b * h**2
    share = omega_b / omega_m
    z_equality, k_equality = 2.5e4 * matter / _THETA**4, 7.46e-2 * matter / _THETA**2  # 2, 3
    drag = 0.313 * matter**-0.419 * (1 + 0.607 * matter**0.674) * baryons ** (0.238 * matter**0.223)
    z_drag = 1291 * matter**0.251 / (1 + 0.659 * matter**0.828) * (1 + drag)  # 4
    r_drag, r_equality = (31.5e3 * baryons / (_THETA**4 * z) for z in (z_drag, z_equality))  # 5
    growth = (xp.sqrt(1 + r_drag) + xp.sqrt(r_drag + r_equality)) / (1 + xp.sqrt(r_equality))
    horizon = 2 / (3 * k_equality) * xp.sqrt(6 / r_equality) * xp.log(growth)  # 6
    k_silk = 1.6 * baryons**0.52 * matter**0.73 * (1 + (10.4 * matter) ** -0.95)  # 7
    q, phase = k / (13.41 * k_equality), k * horizon

    def pressureless(alpha: Scalar | float, beta: Scalar | float) -> Array:  # 19, 20
        logarithm = xp.log(xp.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    a1 = (46.9 * matter) ** 0.670 * (1 + (32.1 * matter) ** -0.532)
    a2 = (12.0 * matter) ** 0.424 * (1 + (45.0 * matter) ** -0.582)
    alpha_cold = a1**-share * a2 ** -(share**3)  # 11
    beta_cold = 1 / (
        1 + 0.944 / (1 + (458 * matter) ** -0.708) * ((1 - share) ** ((0.395 * matter) ** -0.0266) - 1)
    )  # 12
    blend = 1 / (1 + (phase / 5.4) ** 4)
    cold = blend * pressureless(1.0, beta_cold) + (1 - blend) * pressureless(alpha_cold, beta_cold)  # 17

    y = (1 + z_equality) / (1 + z_drag)
    root = xp.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * xp.log((root + 1) / (root - 1)))  # 15
    alpha_baryon = 2.07 * k_equality * horizon * (1 + r_drag) ** -0.75 * suppression  # 14
    beta_baryon = 0.5 + share + (3 - 2 * share) * xp.sqrt((17.2 * matter) ** 2 + 1)  # 24
    shifted = phase / (1 + (8.41 * matter**0.435 / phase) ** 3) ** (1 / 3)  # 22, 23
    damped = alpha_baryon / (1 + (beta_baryon / phase) ** 3) * xp.exp(-((k / k_silk) ** 1.4))
    baryon = (pressureless(1.0, 1.0) / (1 + (phase / 5.2) ** 2) + damped) * xp.sin(shifted) / shifted  # 21
    return share * baryon + (1 - share) * cold  # 16
