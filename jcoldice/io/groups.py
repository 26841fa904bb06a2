"""The groups of an HDF5 file as plain dicts, which a migration can change without touching the file."""

from typing import Any

import h5py


class Group(dict[str, Any]):
    """A group's members by name, and its `attrs`. A dataset stays in the file until it is read."""

    def __init__(self, source: h5py.Group | None = None, **attrs: Any) -> None:
        self.attrs: dict[str, Any] = attrs if source is None else dict(source.attrs)
        for name in source or ():
            member = source[name]  # type: ignore[index]
            self[name] = Group(member) if isinstance(member, h5py.Group) else member

    def datasets(self) -> list[h5py.Dataset]:
        """Return the datasets of this group and of all those within it."""
        nested = (member.datasets() if isinstance(member, Group) else [member] for member in self.values())
        return [dataset for found in nested for dataset in found]
