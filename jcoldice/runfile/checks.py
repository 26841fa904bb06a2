"""Check a run file's settings against each other, once their defaults are filled in."""

import math

from jcoldice.cosmology import PARAMETERS
from jcoldice.errors import InputError, require_complex128
from jcoldice.forces.pairs.kernel import Kernel
from jcoldice.forces.patches.options import Zoom
from jcoldice.lattice.nodes import node_lattice, require_equal_slabs
from jcoldice.lattice.source import sample_offsets
from jcoldice.mesh_arrays.grid import Grid, require_addressable
from jcoldice.mesh_arrays.sheet import lattice_counts
from jcoldice.parallel.devices import DeviceGroup
from jcoldice.project.tree import top_tier
from jcoldice.runfile.meaning import (
    cone_sizes,
    cosmology_of,
    grid_of,
    is_hybrid,
    lattice_of,
    light_cone_of,
    refinement_of,
    start_time,
    units_of,
)
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.starts.base import Start
from jcoldice.runfile.survey_sections import LightConeSection, MeasureSection
from jcoldice.runfile.text import RunFile
from jcoldice.stepper.memory import GIGABYTE, Footprint, available_bytes, require_memory, step_bytes


def check_options(run_file: RunFile, settings: Settings) -> None:
    """Give each key that a class declares to its constructor, so that a refusal names the key."""
    for name in "zoom", "projection", "refinement", "time_step":
        section = getattr(settings, name)
        if section is None:
            continue
        needed = {key: value for key, value in section if type(section).model_fields[key].is_required()}
        for key, value in section.options().items():
            if not isinstance(value, bool):
                with run_file.blaming(f"{name}.{key}"):
                    section.declared[0](**needed | {key: value})


def check_settings(run_file: RunFile, settings: Settings, start: Start) -> None:
    """Refuse settings that cannot go together, and name the key to change."""
    lattice = Grid((start.cells,) * start.dim, periodic=start.bodies() is None)
    with run_file.blaming("gravity.grid"):
        grid = grid_of(settings)
    if settings.projection.adaptive:
        with run_file.blaming("projection.adaptive"):
            top_tier(grid.shape)
    _check_refinement(run_file, settings, lattice, start)
    _check_zoom(run_file, settings, grid)
    check_measure(run_file, settings, lattice)
    _check_light_cone(run_file, settings, lattice)
    if is_hybrid(settings):
        if getattr(settings.initial, "fine_centre", None):
            raise run_file.error("initial.fine_centre", 'the hybrid scheme has one lattice; use scheme = "accurate"')
        with run_file.blaming("gravity.grid"):
            sample_offsets(node_lattice(lattice), grid)
        if settings.gravity.softening is not None:
            with run_file.blaming("gravity.softening"):
                Kernel.of(settings.gravity.softening, node_lattice(lattice_of(settings)), grid)


def check_machine(run_file: RunFile, settings: Settings, devices: DeviceGroup, memory_too: bool = True) -> None:
    """Refuse a run that these devices cannot share, or whose precision they lack, or whose first step would not fit."""
    lattice, grid = lattice_of(settings), grid_of(settings)
    if settings.precision == "float64":
        with run_file.blaming("precision"):
            require_complex128()
    if is_hybrid(settings):
        with run_file.blaming("scheme"):
            require_equal_slabs(lattice, devices.size)
    footprint = Footprint.LATTICE if is_hybrid(settings) else Footprint.LEAN if devices.size == 1 else Footprint.COPIED
    with run_file.blaming("gravity.grid" if math.prod(grid.shape) > 30 * math.prod(lattice.shape) else "initial.cells"):
        if memory_too:
            require_addressable(grid.shape, devices.size)
            allowed = require_memory(lattice, grid, settings.run.memory_gb, devices=devices, footprint=footprint)
    if memory_too:
        held = step_bytes(lattice, grid, lattice_counts(lattice)[1], footprint) // 2
        require_room_to_measure(run_file, settings.measure, cone_sizes(settings), lattice, held, allowed)


def require_room_to_measure(
    run_file: RunFile,
    keys: MeasureSection | None,
    cone: LightConeSection | None,
    lattice: Grid,
    held: int,
    allowed: float,
) -> None:
    """Refuse maps or a light cone that would not fit beside the bytes that are `held`. Each size counts numbers."""
    sizes = {}
    if keys is not None:
        voxels = (keys.grid or 2 * lattice.shape[0]) ** lattice.dim
        copies = {"velocity": 28 if keys.over == "mass" else 24 * 2**lattice.dim, "haloes": 0, "nodes": 0}
        copies |= dict.fromkeys(["power", "bispectrum"], 3 * 2**lattice.dim)
        sizes["measure.grid"] = voxels * max((copies.get(kind, 4) for kind in keys.take), default=0)
    if cone is not None and cone.grid and cone.shells:
        pixels = 12 * cone.nside**2 if cone.nside else cone.grid**2
        sizes["light_cone.nside" if cone.nside else "light_cone.grid"] = (4 * cone.shells + 12) * pixels
        sizes["light_cone.shells"] = 400 * cone.shells
        sizes |= {"light_cone.grid": 6 * cone.grid**3} if cone.nside else {}
    if cone is not None:
        sizes["light_cone.pixels"] = 6 * (cone.pixels or 0) ** 2
    if sizes and (needed := held + 8 * sum(sizes.values())) > allowed:
        message = f"needs {needed / GIGABYTE:,.3g} GB of memory in all, and {allowed / GIGABYTE:.3g} GB may be used"
        raise run_file.error(max(sizes, key=sizes.__getitem__), f"{message}; lower it")


def check_times(run_file: RunFile, settings: Settings) -> None:
    start, times = start_time(settings), settings.output.at
    if times[0] < start and "z" in run_file.content["output"]:
        raise run_file.error(
            "output.z", f"{1 / times[0] - 1:g} is before the start, z = {1 / start - 1:g}; list lower ones"
        )
    if times[-1] < times[0] and (settings.cosmology is not None or times[0] > start):
        raise run_file.error("output.at", "the times must rise; only a run without expansion goes back from its start")
    if times[0] < start and (settings.cosmology is not None or times[0] < times[-1]):
        name, cure = ("a_start", "") if settings.cosmology else ("t", ", or falling ones for a run backward")
        raise run_file.error("output.at", f"{times[0]} is before the start, {name} = {start}; list later times{cure}")
    section = settings.cosmology
    if section is not None:
        culprit = next(iter(section.model_fields_set & {"wa"} or section.model_fields_set & {"w0"}), "omega_lambda")
        try:
            cosmology = cosmology_of(settings)
        except InputError as error:  # Unless dark energy is at fault, the message begins with the parameter that is.
            first = str(error).split()[0]
            raise run_file.error(f"cosmology.{first if first in PARAMETERS else culprit}", str(error)) from None
        assert cosmology is not None
        with run_file.blaming("cosmology.omega_lambda"):
            cosmology.require_expansion(start)
            cosmology.require_expansion(times[-1])


def _check_refinement(run_file: RunFile, settings: Settings, lattice: Grid, start: Start) -> None:
    section = settings.refinement
    if len(section.region_centre or ()) != lattice.dim * (section.region_radius is not None):
        key = "region_radius" if section.region_centre is None else "region_centre"
        raise run_file.error(f"refinement.{key}", f"a region needs a radius and a centre of {lattice.dim} numbers")
    with run_file.blaming("refinement.release"):
        refinement = refinement_of(settings)
    first = (start.counts if getattr(settings.initial, "fine_centre", None) else lattice_counts)(lattice)[1]
    if refinement and refinement.budget is not None and refinement.budget < first:
        raise run_file.error(
            "refinement.budget",
            f"does not hold the lattice's {first:,} simplices"
            + (", the grid and the particles" if isinstance(section.budget, str) else "")
            + "; raise it, or use fewer cells",
        )


def _check_zoom(run_file: RunFile, settings: Settings, grid: Grid) -> None:
    section = settings.zoom
    if section is None or not section.levels:
        return
    if section.centre is not None and (unused := {"patches", "contrast"} & set(run_file.content.get("zoom", ()))):
        raise run_file.error(f"zoom.{min(unused)}", "has no effect beside a centre; give one of them")
    zoom = Zoom(**section.options())
    with run_file.blaming("zoom.grid" if section.grid else "gravity.grid"):
        zoom.shape_in(grid)
    with run_file.blaming("zoom.centre"):
        zoom.first_patches(grid, settings.precision)


def check_measure(run_file: RunFile, settings: Settings, lattice: Grid) -> None:
    """Refuse now what could not be measured once the run has made its snapshots."""
    keys = settings.measure
    if keys is None:
        return
    take, expands, rule = set(keys.take), settings.cosmology is not None, refinement_of(settings)
    half = units_of(settings).get("box_mpc_h", 1) * max(grid_of(settings).box) / 2 if lattice.periodic else math.inf
    bias = next((key for key, value in keys.bias.items() if value), "")
    faults = [
        (
            "take",
            not lattice.periodic and take - {"density", "velocity", "profile"},
            "needs a periodic box, but for density, velocity and profile",
        ),
        (
            "take",
            rule and rule.release and take & {"haloes", "nodes"},
            'has no haloes or nodes once cells are released; use scheme = "hybrid"',
        ),
        ("redshift_axis", keys.redshift_axis and not expands, "needs an expanding universe; add [cosmology]"),
        ("redshift_axis", keys.redshift_axis == "z" and lattice.dim == 2, 'must be "x" or "y" in 2D'),
        (bias, keys.biased and not expands, "needs an expanding universe; add [cosmology]"),
        (
            bias,
            keys.biased and settings.initial.kind == "snapshot",
            "needs the linear start; measure with the first run's file",
        ),
        ("centre", keys.centre and len(keys.centre) != lattice.dim, f"must be {lattice.dim} numbers"),
        ("radii", keys.radii and keys.radii[-1] > half, f"may reach half of the periodic box, {half:g}"),
        ("initial", keys.initial, "is for other codes' snapshots, with jcoldice measure; leave it out of a run"),
    ]
    for key, found, message in faults:
        if found:
            raise run_file.error(f"measure.{key}", message)
    with run_file.blaming("measure.grid"):
        require_addressable([(keys.grid or 1) * (1 + ("velocity" in take))] * lattice.dim)


def _check_light_cone(run_file: RunFile, settings: Settings, lattice: Grid) -> None:
    keys = settings.light_cone
    if keys is None:
        return
    if lattice.dim != 3 or "box_mpc_h" not in units_of(settings):
        raise run_file.error("light_cone", 'needs a 3D box in Mpc/h, as kind = "spectrum" or "gadget" gives')
    if keys.shares is not None and (len(keys.shares) != len(keys.z) or not any(keys.shares)):
        raise run_file.error("light_cone.shares", "must give one number for each of the redshifts, and not all zero")
    if keys.nside and (flat := next((key for key in ("degrees", "pixels") if getattr(keys, key)), None)):
        raise run_file.error(
            f"light_cone.{flat}", "is for flat planes, and nside asks for the whole sky; give one of them"
        )
    limit = min(available_bytes(), (settings.run.memory_gb or math.inf) * GIGABYTE)
    require_room_to_measure(run_file, None, cone_sizes(settings), lattice, 0, limit)
    with run_file.blaming("light_cone"):
        cone = light_cone_of(settings)
    assert cone is not None
    if keys.catalogue:
        if not is_hybrid(settings) or settings.output.at[-1] < 1:
            raise run_file.error("light_cone.catalogue", "needs the hybrid scheme, and a run that goes on to z = 0")
        with run_file.blaming("light_cone.catalogue"):
            nodes = lattice_counts(lattice)[0]
            held = 8 * 28 * nodes * len(cone.corners(nodes))
        require_room_to_measure(run_file, None, cone_sizes(settings), lattice, held, limit)
    times = cone.scale_factors.tolist()
    nearest, farthest = times[0], times[-1]
    if farthest <= start_time(settings):
        raise run_file.error("light_cone.z_max", "reaches back to before the run's start; start it earlier")
    if nearest > settings.output.at[-1]:
        raise run_file.error(
            "light_cone", f"needs a run that goes on to a = {nearest:.4g} or later; add z = 0 to [output]"
        )
