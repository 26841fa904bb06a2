"""Write VTK's XML files for ParaView: the sheet as quadratic cells, and a series of such files in time."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from jcoldice.arguments import public
from jcoldice.dynamics.state import State, as_state
from jcoldice.files import written_atomically
from jcoldice.io.snapshot import Snapshot
from jcoldice.io.stamps import facts_of, stamp
from jcoldice.mesh_arrays.pieces import whole_mesh
from jcoldice.mesh_arrays.sheet import Sheet

_VERTEX, _QUADRATIC = 1, {2: 22, 3: 24}
_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}


@public
def export_vtk(path: str | PathLike[str], source: Snapshot | State | Sheet) -> None:
    """Write a .vtu file in code units: q and u on the points; mass and level on the cells; and the user's fields.

    Nodes on a periodic boundary appear once on each side of it. Released particles are vertex cells.
    """
    piece = whole_mesh(as_state(source.state if isinstance(source, Snapshot) else source).sheet)
    nodes, shifts, elements = _cut_open(piece)
    q, particles = piece.q[nodes] + shifts, np.asarray(piece.level < 0)
    used = ~particles[:, None] | (np.arange(elements.shape[1]) == 0)
    at_points = {name: field[nodes] for name, field in piece.node_fields.items()}
    groups = {
        "Points": {"x": _in_space(q + piece.displacement[nodes])},
        "Cells": {
            "connectivity": elements[used],
            "offsets": np.cumsum(used.sum(1)),
            "types": np.where(particles, _VERTEX, _QUADRATIC[piece.dim]).astype(np.uint8),
        },
        "PointData": _beside({"q": _in_space(q), "u": _in_space(piece.u[nodes])}, at_points),
        "CellData": _beside({"mass": piece.mass, "level": piece.level}, piece.simplex_fields),
    }
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
        f'stamp="{stamp(facts_of(source))}">',
        f'<UnstructuredGrid><Piece NumberOfPoints="{len(q)}" NumberOfCells="{len(elements)}">',
    ]
    blocks, offset = [], 0
    for group, arrays in groups.items():
        lines.append(f"<{group}>")
        for name, values in arrays.items():
            block = _storable(values)
            blocks.append(block)
            lines.append(
                f'<DataArray type="{_TYPES[block.dtype.kind]}{8 * block.itemsize}" Name={quoteattr(name)} '
                f'NumberOfComponents="{block.shape[1]}" format="appended" offset="{offset}"/>'
            )
            offset += 8 + block.nbytes
        lines.append(f"</{group}>")
    with written_atomically(Path(path)) as file:
        file.write("\n".join([*lines, '</Piece></UnstructuredGrid><AppendedData encoding="raw">_']).encode())
        for block in blocks:
            file.write(block.nbytes.to_bytes(8, "little"))
            file.write(block.data)
        file.write(b"\n</AppendedData></VTKFile>\n")


def write_series(path: Path, times: Mapping[str, float]) -> None:
    """Write a .pvd file that lists, by name, .vtu files in its own folder."""
    entries = "".join(f'<DataSet timestep="{time!r}" file={quoteattr(name)}/>\n' for name, time in times.items())
    with written_atomically(path) as file:
        head = f'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1" stamp="{stamp({})}"><Collection>\n'
        file.write(f"{head}{entries}</Collection></VTKFile>\n".encode())


def _cut_open(piece: Sheet) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut a periodic sheet open, so that no element crosses the boundary.

    The results are each point's node, each point's shift by whole boxes, and the elements in terms of the points.
    """
    elements, box = np.asarray(piece.simplices, np.int64), np.array(piece.lattice.box)
    if not piece.lattice.periodic:
        return np.arange(len(piece.q)), np.zeros_like(piece.q), elements
    keys = elements << piece.dim
    for axis, side in enumerate(box):
        q = np.asarray(piece.q)[elements, axis]
        keys |= (q.max(1, keepdims=True) - q > side / 2) << axis
    points, elements = np.unique(keys, return_inverse=True)
    shifts = (points[:, None] >> np.arange(piece.dim) & 1) * box
    return points >> piece.dim, shifts.astype(piece.q.dtype), elements.reshape(keys.shape)


def _beside(ours: dict, theirs: dict) -> dict:
    return ours | {f"fields/{name}" if name in ours else name: field for name, field in theirs.items()}


def _in_space(vectors: np.typing.ArrayLike) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3 - np.shape(vectors)[1])])


def _storable(values: np.ndarray) -> np.ndarray:
    """The values with one row for each item, in a type that VTK reads. A complex number becomes two components."""
    values = np.ascontiguousarray(values).reshape(len(values), -1)
    if values.dtype.kind == "c":
        values = values.view(values.real.dtype)
    own = values.dtype.str[1:]
    kind = {"b1": "u1", "f2": "f4", "V2": "f4"}.get(own, own)
    return values.astype(f"<{kind}", copy=False)
