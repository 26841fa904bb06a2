"""JAX's cache of compiled programs: where it is, how large it may grow, and what becomes of a damaged entry."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
from platformdirs import user_cache_path

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def open_cache() -> None:
    """Keep every program, in the folder that the user has given JAX or else in jcoldice's own, of 1 GiB."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(user_cache_path("jcoldice") / "programs"))
        jax.config.update("jax_compilation_cache_max_size", 2**30)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend_on_warnings() -> None:
    """From now on, answer JAX's warning of an entry that it cannot read by removing the entries of that name.

    JAX warns before it compiles the program again, and afterward stores it only if no file of that name is there.
    """
    shown = warnings.showwarning

    def show(message: Warning | str, *where: Any, **options: Any) -> None:
        fault = _FAULT.match(str(message))
        if fault is None:
            shown(message, *where, **options)
        elif fault[1] == "reading":
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            for file in folder.glob(f"{fault[2]}-*") if os.access(folder, os.W_OK) else ():
                file.unlink(missing_ok=True)
            shown(UserWarning(f"a damaged program in {folder} is compiled anew"), *where)

    warnings.filterwarnings("always", _FAULT.pattern)
    warnings.showwarning = show
