import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"

LONG = {"reconstruct_field"}
CLAIMS = {
    "fit_amplitudes": lambda found: found["error"] < 1e-4,
    "reconstruct_field": lambda found: found["correlation"][:6].min() > 0.95,
    "fit_potential": lambda found: abs(found["result"].parameters - found["jnp"].log(found["truth"])).max() < 0.05,
    "sweep_ratio": lambda found: not found["status"].any() and len(set(found["simplices"].tolist())) > 3,
    "fisher_matrix": lambda found: ((found["covariance"].diagonal() > 0) & (found["covariance"].diagonal() < 1)).all(),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(p, id=p.stem, marks=[pytest.mark.optimised] * (p.stem in LONG))
        for p in sorted(EXAMPLES.glob("*.py"))
    ],
)
def test_each_example_does_what_it_says_and_draws_it(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    assert CLAIMS[script.stem](runpy.run_path(str(script)))
    assert imread(f"{script.stem}.png").std() > 0.05
