"""The hybrid scheme's own steps: their number, and the power that they give over that of three times as many.

Usage: python benchmarks/steps.py [NODES]
"""

import sys

import numpy as np

import jcoldice as jc

jc.set_up_process()
COSMOLOGY, TIMES = jc.Cosmology(0.31), [0.25, 0.5, 1.0]
nodes = int(sys.argv[1]) if len(sys.argv) > 1 else 32


def spectra(sheet, time_step):
    """Return the steps, and the power up to half of the nodes' Nyquist frequency at each time."""
    solver = jc.Solver(time_step=time_step)
    state, power = jc.evolve(sheet, solver, TIMES, save=power_of)
    return int(state.steps), np.asarray(power)


def power_of(state):
    return jc.power_spectrum(jc.density(state, nodes))[1][: nodes // 4]


for box, warm in [*((box, None) for box in (2000, 500, 100, 30, 10, 1, 0.1)), (nodes * 14 / 64, 0.25)]:
    spectrum = jc.eisenstein_hu(COSMOLOGY, wdm_mass_kev=warm)
    sheet = jc.gaussian_sheet(jc.white_noise(2, (nodes,) * 3), spectrum, box, COSMOLOGY)
    steps, own = spectra(sheet, jc.TimeStep())
    errors = abs(own / spectra(sheet, jc.TimeStep(steps=max(150, 3 * steps)))[1] - 1).max(1)
    listed = ", ".join(f"{error:.1%} at a = {a}" for error, a in zip(errors, TIMES, strict=True))
    print(f"{'warm' if warm else 'cold'}, {box:g} Mpc/h: {steps} steps; largest error {listed}", flush=True)
