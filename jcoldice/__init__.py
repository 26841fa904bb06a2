"""The cold dark matter sheet in phase space, as a differentiable JAX program.

These names, with the members that the manual gives, are the public API. Whatever else the package holds may change.
"""

from jcoldice.cosmology import Cosmology
from jcoldice.crosscheck import check
from jcoldice.dynamics.evolve import evolve, record
from jcoldice.dynamics.schedule import Schedule
from jcoldice.dynamics.solver import Solver
from jcoldice.dynamics.state import State
from jcoldice.dynamics.time_step import TimeStep
from jcoldice.errors import AccuracyWarning, InputError, RunError
from jcoldice.forces.galactic import from_galax
from jcoldice.forces.patches.options import Zoom
from jcoldice.forces.potentials import ChaoticPotential
from jcoldice.inference.fitting import Fit, fit
from jcoldice.inference.posterior import log_density
from jcoldice.initial.analytic import patch, sheet_from_function, sine_waves
from jcoldice.initial.built_in import boltzmann_spectrum, eisenstein_hu
from jcoldice.initial.gaussian import gaussian_sheet
from jcoldice.initial.noise import white_noise
from jcoldice.initial.particles import read_gadget
from jcoldice.initial.peaks import with_peaks
from jcoldice.initial.tabulated import read_spectrum
from jcoldice.io.catalogue import export_haloes
from jcoldice.io.gadget_export import export_gadget
from jcoldice.io.snapshot import Snapshot, write_snapshot
from jcoldice.io.vtk import export_vtk
from jcoldice.machine.process import set_up_process
from jcoldice.measure.bias import lagrangian_bias
from jcoldice.measure.bispectrum import bispectrum
from jcoldice.measure.crossing import first_shell_crossing
from jcoldice.measure.density import density
from jcoldice.measure.energy import (
    acceleration,
    angular_momentum,
    kinetic_energy,
    momentum,
    phase_space_surface,
    potential,
    potential_energy,
    total_mass,
)
from jcoldice.measure.flow import mean_velocity, velocity_divergence, vorticity
from jcoldice.measure.haloes import find_haloes
from jcoldice.measure.light_cone import LightCone
from jcoldice.measure.maps import mean_field, stream_count, velocity_dispersion
from jcoldice.measure.points import density_of_points
from jcoldice.measure.profile import radial_profile
from jcoldice.measure.redshift import redshift_space
from jcoldice.measure.sampling import sample_particles
from jcoldice.measure.sections import caustics
from jcoldice.measure.spectrum import power_spectrum
from jcoldice.measure.streams import streams_at
from jcoldice.measure.theory import binned_spectrum
from jcoldice.measure.trust import trusted_radius
from jcoldice.mesh_arrays.fields import combine, with_fields
from jcoldice.mesh_arrays.grid import Grid
from jcoldice.mesh_arrays.sheet import Sheet
from jcoldice.parallel.members import vmap_over_devices
from jcoldice.plot.figures import animate, plot_history, plot_sheet
from jcoldice.project.options import Projection
from jcoldice.project.simplices import project_simplices
from jcoldice.refine.options import Element, Refinement
from jcoldice.runfile.snapshots import read_snapshot
from jcoldice.status import Status
from jcoldice.stepper.balance import distribute
from jcoldice.stepper.loop import simulate

__version__ = "0.4.0"
__all__ = [
    "AccuracyWarning",
    "ChaoticPotential",
    "Cosmology",
    "Element",
    "Fit",
    "Grid",
    "InputError",
    "LightCone",
    "Projection",
    "Refinement",
    "RunError",
    "Schedule",
    "Sheet",
    "Snapshot",
    "Solver",
    "State",
    "Status",
    "TimeStep",
    "Zoom",
    "acceleration",
    "angular_momentum",
    "animate",
    "binned_spectrum",
    "bispectrum",
    "boltzmann_spectrum",
    "caustics",
    "check",
    "combine",
    "density",
    "density_of_points",
    "distribute",
    "eisenstein_hu",
    "evolve",
    "export_gadget",
    "export_haloes",
    "export_vtk",
    "find_haloes",
    "first_shell_crossing",
    "fit",
    "from_galax",
    "gaussian_sheet",
    "kinetic_energy",
    "lagrangian_bias",
    "log_density",
    "mean_field",
    "mean_velocity",
    "momentum",
    "patch",
    "phase_space_surface",
    "plot_history",
    "plot_sheet",
    "potential",
    "potential_energy",
    "power_spectrum",
    "project_simplices",
    "radial_profile",
    "read_gadget",
    "read_snapshot",
    "read_spectrum",
    "record",
    "redshift_space",
    "sample_particles",
    "set_up_process",
    "sheet_from_function",
    "simulate",
    "sine_waves",
    "stream_count",
    "streams_at",
    "total_mass",
    "trusted_radius",
    "velocity_dispersion",
    "velocity_divergence",
    "vmap_over_devices",
    "vorticity",
    "white_noise",
    "with_fields",
    "with_peaks",
    "write_snapshot",
]
