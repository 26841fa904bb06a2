"""Any devices give the one-device run."""

from functools import cache

import numpy as np
import pytest
import shared_runs
from launching import finish, launch, needs_mpi

#: The gradients below check the density and the mesh too, on the back ends that these leave out.
GROUPS = [
    ("2d", "devices", 8),
    ("2d", "distributed", 2),
    ("3d", "devices", 4),
    pytest.param("3d", "mpi", 2, marks=needs_mpi),
    ("accurate", "devices", 3),
    ("hybrid 2d", "devices", 3),
    pytest.param("hybrid pairs", "mpi", 2, marks=needs_mpi),
]
alone = cache(lambda case, gradient: shared_runs.run(case, 1, gradient))


def compare(case, how, count, folder, gradient):
    devices = "mpi" if how == "mpi" else count
    status, _, errors = finish(
        launch(how, count, shared_runs.__file__, case, devices, folder, *["gradient"] * gradient)
    )
    assert status == 0 and "rematerialization" not in errors, errors
    expected, results = alone(case, gradient), [np.load(file) for file in folder.glob("*.npz")]
    assert len(results) == (1 if how == "devices" else count)
    assert expected["density"].max() > 5 and (expected["deepest"] >= 3 or "hybrid" in case)
    assert (expected["patches"] > 0.5) == (case in ("released", "accurate", "hybrid 2d"))
    for found in results:
        np.testing.assert_allclose(found["density"], expected["density"], rtol=1e-9, atol=1e-12)
        for name in ("mesh", "nodes", "steps", "particles"):
            np.testing.assert_array_equal(found[name], expected[name])
        if gradient:
            np.testing.assert_allclose(found["gradient"], expected["gradient"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "how", "count"), GROUPS)
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_every_back_end_gives_the_density_and_the_very_mesh(case, how, count, tmp_path):
    compare(case, how, count, tmp_path, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "how", "count"),
    [
        ("free", "devices", 4),
        pytest.param("2d", "mpi", 2, marks=needs_mpi),
        pytest.param("hybrid 3d", "mpi", 3, marks=needs_mpi),
    ],
)
def test_gradients_agree(case, how, count, tmp_path):
    compare(case, how, count, tmp_path, True)


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize("case", ["released", "accurate free"])
def test_release_the_accurate_scheme_and_patches_are_the_same_on_ranks(case, tmp_path):
    compare(case, "mpi", 2, tmp_path, False)
    assert (alone(case, False)["particles"] > 0) == (case != "accurate free")
