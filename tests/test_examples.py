import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


def first_shell_in_theory(found):
    """It has 6 modes along the axes and 12 across the faces, between which the spectrum falls steeply."""
    k = 2 * np.pi / found["box"] * np.sqrt([1, 2])
    return np.average(found["spectrum"](k), weights=[6, 12]) * (found["growth"].first[0] / found["today"]) ** 2


def follows_theory(found):
    """Both the measured power of the first shell and the line that is drawn beside it are those of the closed form."""
    measured, drawn = (found[name][0, 0] / first_shell_in_theory(found) for name in ("power", "linear"))
    return abs(measured - 1) < 0.1 and abs(drawn - 1) < 1e-9


CLAIMS = {
    "first_halo": lambda found: found["rows"][-1]["patches"] > 0 and found["maps"]["streams"][0].max() > 3,
    "cusp_derivatives": lambda found: abs(found["exponents"] / found["differences"] - 1).max() < 0.05,
    "power_spectrum": follows_theory,
    "reconstruction": lambda found: found["correlation"](found["found"])[1][0] > 0.9,
    "posterior": lambda found: (
        (found["low"] < found["truth"])
        & (found["truth"] < found["high"])
        & (found["high"] - found["low"] < 2 * found["prior"])
    ).all(),
    "galaxy_mock": lambda found: 1.5 < found["monopole"][:3].sum() / found["matter"][:3].sum() < 12,
    "fit_potential": lambda found: abs(found["result"].parameters - found["jnp"].log(found["truth"])).max() < 0.05,
    "fit_stream": lambda found: abs(found["found"] / found["truth"] - 1).max() < 0.01,
    "sweep_ratio": lambda found: not found["status"].any() and len(set(found["simplices"].tolist())) > 3,
    "fisher_matrix": lambda found: ((found["covariance"].diagonal() > 0) & (found["covariance"].diagonal() < 1)).all(),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(script, id=script.stem, marks=[pytest.mark.optimised] * (script.stem == "posterior"))
        for script in sorted(EXAMPLES.glob("**/*.py"))
    ],
)
@pytest.mark.filterwarnings("ignore:the energy error has grown")
def test_each_example_does_what_it_says_and_draws_it(script, tmp_path, monkeypatch):
    if script.stem == "galaxy_mock":
        pytest.importorskip("halotools")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SMALL", "1")
    matplotlib.use("agg")
    assert CLAIMS[script.stem](runpy.run_path(str(script)))
    assert imread(f"{script.stem}.png").std() > 0.05
