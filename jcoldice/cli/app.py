"""The commands."""

import json
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from jcoldice import crosscheck
from jcoldice.cli.pool import run_pool
from jcoldice.cli.process import Signals, plain_messages
from jcoldice.cli.progress import RunProgress
from jcoldice.cli.streams import complain, lasting_streams, say
from jcoldice.errors import AccuracyWarning, InputError, printable, require_choice
from jcoldice.files import written_atomically
from jcoldice.jobs import results
from jcoldice.jobs.describe import UNITS, describe
from jcoldice.jobs.folder import Folder
from jcoldice.jobs.histories import largest_energy_error
from jcoldice.jobs.job import run_job
from jcoldice.jobs.resume import with_overriding_times
from jcoldice.jobs.sweep.members import plan_sweep
from jcoldice.machine.launch import idle_cores, require_one_process, start_devices
from jcoldice.machine.process import configure, keep_freed_memory
from jcoldice.parallel.devices import ALONE
from jcoldice.plot.figures import KINDS
from jcoldice.runfile.starts import STARTS
from jcoldice.runfile.text import RunFile, read_run_file
from jcoldice.runfile.validation import given_settings

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

RunFileArgument = Annotated[Path, typer.Argument(metavar="RUN.toml", help="The run file, or ColDICE's .ini file.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The output folder; by default RUN_output.")]
ResultsArgument = Annotated[
    Path,
    typer.Argument(metavar="SNAPSHOT|DIR", help="A snapshot, of another code too, or the folder of a run or a sweep."),
]
Initial = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For another code's snapshot: the file that its run started from.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue the run in the folder, if there is one.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run in the folder.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change one setting; may be repeated.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jcoldice {version('jcoldice')}")
        raise typer.Exit


@app.callback()
def main(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Follow the cold dark matter sheet in phase space."""
    configure()
    if context.invoked_subcommand in ("run", "sweep", "check"):  # The others take no steps, and need less without it.
        keep_freed_memory()


@app.command()
def init(
    kind: Annotated[str, typer.Argument(help=f"One of {', '.join(STARTS)}.")] = "sine_waves",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default KIND.toml.")] = None,
) -> None:
    """Write a short run file to start from."""
    with plain_messages():
        require_choice("the kind", kind, STARTS)
        out = out or Path(f"{kind}.toml")
        if out.exists() or not out.parent.is_dir():
            raise InputError(f"{out}: exists already, or its folder does not; name another file with --out")
        with written_atomically(out) as file:
            file.write((files("jcoldice.runfile.starts") / f"{kind}.toml").read_bytes())
    needs = {"gadget": "name your particle file in it, and ", "snapshot": "name your snapshot in it, and "}
    say(f"wrote {out}; {needs.get(kind, '')}run it with: jcoldice run {out}")


@app.command()
def run(
    run_file: RunFileArgument,
    out: Out = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    devices: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=4096,
            metavar="N",
            help="Share the run among N devices. By default, a large run on a CPU takes its cores.",
        ),
    ] = None,
) -> None:
    """Run a simulation, and write snapshots, pictures and history.csv."""
    signals, folder = Signals(), _folder(run_file, out)
    with lasting_streams(signals.ask_for_checkpoint):
        with plain_messages():
            cores = idle_cores() if devices is None else ALONE
            group = start_devices(devices)
        with plain_messages(group, resumes=True), RunProgress(silent=not group.leads) as progress:
            _require_not_both(resume, overwrite)
            content = group.together(lambda: _read(run_file, overrides, resume))
            with jax.enable_x64(given_settings(content).precision == "float64"):
                finished = run_job(
                    content, folder, progress, signals.requests, group, cores=cores, resume=resume, overwrite=overwrite
                )
        if group.leads:
            _conclude(finished, signals.stopped_by, folder, folder.path)


@app.command()
def sweep(
    run_file: RunFileArgument,
    out: Out = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Run every combination of the values that a run file lists, and write one table of results."""
    folder = _folder(run_file, out)
    signals = Signals()
    with lasting_streams(signals.ask_for_checkpoint):
        with plain_messages(resumes=True):
            require_one_process("a sweep")
            _require_not_both(resume, overwrite)
            content = _read(run_file, overrides, resume)
            if not (resume or overwrite):
                folder.require_no_run()
            with jax.enable_x64(content.content.get("precision") != "float32"):
                planned = plan_sweep(content, folder)
                for slip in planned.slips:
                    warnings.warn(slip, AccuracyWarning, stacklevel=1)
                for note in planned.notes:
                    say(f"note: {note}")
                finished = run_pool(planned, signals.requests, say, resume=resume)
        _conclude(finished, signals.stopped_by, folder, folder.sweep_table)


def _read(path: Path, overrides: list[str] | None, resume: bool) -> RunFile:
    run_file = read_run_file(path, overrides or [])
    return with_overriding_times(run_file) if resume else run_file


def _require_not_both(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("--resume keeps the run in the folder and --overwrite replaces it; give one of them")


def _conclude(finished: bool, stopped_by: int | None, folder: Folder, results: Path) -> None:
    """Say how a run or a sweep ended. One that a signal stopped exits with 128 plus the signal's number."""
    error = largest_energy_error(folder)
    accuracy = "" if error is None else f"; largest energy error {error:.1e}"
    if finished and (lacking := [str(path.relative_to(folder.path)) for path in folder.lacking()]):
        names = ", ".join(lacking[:8]) + (f" and {len(lacking) - 8} more" if len(lacking) > 8 else "")
        complain(
            f"warning: {folder.path}: a resume goes on from the newest snapshot, so it has not made {names} again; "
            "to have that done, move the later snapshots elsewhere and use --resume"
        )
        say(f"reached the last output, but with {names} missing or damaged{accuracy}; the rest is in {results}")
        return
    if finished:
        say(f"finished{accuracy}; the results are in {results}")
        return
    say(f"stopped {'by a signal' if stopped_by else 'before max_seconds'}{accuracy}; continue with --resume")
    raise typer.Exit(128 + stopped_by if stopped_by else 0)


@app.command()
def plot(
    source: ResultsArgument,
    kind: Annotated[str, typer.Option(help=f"One of {', '.join(KINDS)}, history.")] = "density",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .png, .pdf, .svg, .jpg or .gif file.")] = None,
    zoom: Annotated[float, typer.Option(help="The whole box over the window.")] = 1.0,
    centre: Annotated[str | None, typer.Option(metavar="X,Y[,Z]", help="The middle of the window.")] = None,
    depth: Annotated[float | None, typer.Option(help="The thickness of a slice in 3D.")] = None,
    units: Annotated[str, typer.Option(help="Of the centre and the depth: box, which has side 1, or Mpc/h.")] = "box",
    pixels: Annotated[int, typer.Option(help="Of a map, on its longer side.")] = 512,
    subdivisions: Annotated[int, typer.Option(help="Above 1, maps follow the curved elements.")] = 1,
    initial: Initial = None,
) -> None:
    """Draw a snapshot, or animate a run."""
    with plain_messages():
        middle = _point("--centre", centre)
        options = {"zoom": zoom, "centre": middle, "depth": depth, "pixels": pixels, "subdivisions": subdivisions}
        for path in results.plot(source, kind, out, options | {"units": units, "initial": initial}):
            say(f"wrote {path}")


def _point(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers between commas, such as 0.5,0.25, not {text!r}") from None


@app.command()
def region(
    source: ResultsArgument,
    halo: Annotated[int | None, typer.Option(min=1, help="Its rank by mass; by default 1, the heaviest.")] = None,
    near: Annotated[str | None, typer.Option(metavar="X,Y[,Z]", help="Or the halo nearest to this, in Mpc/h.")] = None,
    initial: Initial = None,
) -> None:
    """Find where a halo of a coarse run came from, and print the keys that make the cells fine there."""
    with plain_messages():
        print(results.region(source, halo, _point("--near", near), initial))


@app.command()
def export(
    source: ResultsArgument,
    format: Annotated[str | None, typer.Option(help="vtk for ParaView (the default), gadget, nodes, or power.")] = None,
    out: Annotated[Path | None, typer.Option(help="A file, or for a run a folder; by default beside it.")] = None,
    particles: Annotated[int | None, typer.Option(min=1, help="For gadget. Default: 4 or 8 for each cell.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the particles' places.")] = 0,
    box: Annotated[float | None, typer.Option(help="The side in Mpc/h, for a run that had none.")] = None,
    initial: Initial = None,
) -> None:
    """Write a snapshot, or all of a run's, as quadratic cells, as particles, or as a table of its spectrum."""
    with plain_messages():
        for path in results.export(source, format, out, particles, seed=seed, box=box, initial=initial):
            say(f"wrote {path}")


@app.command()
def measure(
    run_file: Annotated[Path, typer.Argument(metavar="RUN.toml", help="A run file. It needs only [measure].")],
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="SNAPSHOT|DIR", help="A snapshot, of another code too, or a run's folder; by default RUN_output."
        ),
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Make the measurements of a run file from snapshots that exist, each as numbers and a picture."""
    with plain_messages():
        for path in results.measure_all(read_run_file(run_file, overrides or []), _folder(run_file, source).path):
            say(f"wrote {path}")


@app.command()
def check(
    cells: Annotated[int | None, typer.Option(min=4, max=256, help="A side of the 3D run; by default 24.")] = None,
    precision: Annotated[str | None, typer.Option(help="float64 or float32; by default float64, but on a TPU.")] = None,
) -> None:
    """Check an accelerator's results against the CPU's, and print the speeds."""
    with plain_messages():
        agrees = crosscheck.check(cells, precision)
    raise typer.Exit(int(not agrees))


def _folder(run_file: Path, out: Path | None) -> Folder:
    return Folder(out or Path(f"{run_file.stem}_output"))


@app.command()
def info(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A run file, snapshot, table, particle file or output folder.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    overrides: Overrides = None,
    format: Annotated[str | None, typer.Option(help="What a table holds, where that cannot be told.")] = None,
    column: Annotated[int | None, typer.Option(min=2, help="A table's matter column, counting from 1.")] = None,
    k_unit: Annotated[str | None, typer.Option(help="A table's unit of k, where that cannot be told.")] = None,
    as_toml: Annotated[bool, typer.Option("--toml", help="Print the run file that a ColDICE file stands for.")] = False,
    initial: Initial = None,
    devices: Annotated[int, typer.Option(min=1, max=4096, help="For a run file: the devices that would share it.")] = 1,
) -> None:
    """Show what is understood from a file, with units."""
    with plain_messages():
        if as_toml:
            content = read_run_file(file, overrides or [])
            given_settings(content)
            print(printable(content.as_toml()), end="")
            return
        facts = describe(file, overrides or [], format, column, k_unit, initial, devices)
    if as_json:
        print(json.dumps(facts))
        return
    lines = list(_flattened(facts))
    width = max(len(key) for key, _ in lines)
    for key, value in lines:
        say(f"{key:{width}}  {value:{'.7g' if isinstance(value, float) else ''}} {UNITS.get(key, '')}".rstrip())


def _flattened(facts: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in facts.items():
        if isinstance(value, dict):
            yield from _flattened(value, "" if key in ("settings", "members") else f"{prefix}{key}.")
        elif key == "assumed":
            yield from ((key, note) for note in value)
        elif value is not None:
            yield prefix + key, value
