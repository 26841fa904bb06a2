import re
import runpy
import shlex
from pathlib import Path

import commands
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jcoldice

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_run_file_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "make_run_file_reference.py"))["page"]
    assert (ROOT / "docs" / "run-file.md").read_text() == page()


def test_every_link_leads_somewhere_and_every_public_name_is_in_the_manual():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jcoldice.__all__ if f"`{name}" not in manual] == []


def crossed_waves(density):
    """The mass is kept, and the waves have made a halo at the middle of the box."""
    middle = len(density) // 2
    peak = np.unravel_index(np.argmax(density), density.shape)
    return (
        density.mean() == pytest.approx(1) and density.max() > 20 and abs(np.subtract(peak, middle)).max() < middle / 8
    )


def grew_as_linear_theory_says(found):
    """The second shell of this box is only mildly nonlinear, and the noise of its 62 modes is divided out."""
    jc, cosmology = found["jc"], found["cosmology"]
    first, last = cosmology.growth(np.array([0.02, 1.0])).first
    linear = jc.power_spectrum(jc.density(found["sheet"], 64), box=100.0)[1] * (last / first) ** 2
    return found["power"][1] == pytest.approx(linear[1], rel=0.25)


def follows_its_orbit(found):
    """The disc's centre of mass goes back along the orbit of a point."""

    def rate(t, z):
        return [*z[2:], *-jax.grad(found["barred"])(z[:2], t)]

    expected = solve_ivp(rate, (0, -0.05), [20, 0, 0, 150], rtol=1e-8).y[2:, -1]
    return np.allclose(jcoldice.momentum(found["earlier"]) / 1e6, expected, rtol=1e-3)


def keeps_its_angular_momentum(found):
    """The square spins at a rate of 1, so that is the integral of (1 - r^2) r^2 over it."""
    return jcoldice.angular_momentum(found["state"]) == pytest.approx(1 / 6 - 7 / 180, rel=2e-3)


def has_the_bias_of_its_tracer(found):
    """With b1 = 0.8 the longest waves have 1.8^2 times the matter's power, which redshift space raises by a fifth."""
    tracer, matter = (
        jcoldice.power_spectrum(x)[1][0] for x in (found["galaxies"], jcoldice.density(found["state"], 16))
    )
    return tracer / matter == pytest.approx(1.8**2 * 1.2, rel=0.25)


#: What the program on each page must have found. The pages that assert a number themselves are here too.
CLAIMS = {
    "README.md": lambda found: crossed_waves(found["density"]),
    "analysis.md": lambda found: (
        np.average(found["zoomed"])
        == pytest.approx(float(jcoldice.density(found["state"], 8)[3:5, 3:5].mean()), rel=0.01)
    ),
    "extending.md": lambda found: found["integral"](2.0) == pytest.approx(4 / 6, rel=1e-3),
    "galaxies.md": follows_its_orbit,
    "gradients.md": lambda found: (
        float(found["difference"]) == pytest.approx(float(found["gradient"]["omega_m"]), rel=1e-4)
    ),
    "haloes.md": grew_as_linear_theory_says,
    "projection.md": lambda found: found["mass"].sum() == pytest.approx(1, rel=1e-12),
    "python.md": keeps_its_angular_momentum,
    "refinement.md": lambda found: np.allclose(jcoldice.momentum(found["state"]), 0.7 * 0.2 - 0.3 * 0.2, atol=1e-4),
    "surveys.md": has_the_bias_of_its_tracer,
    "tutorial.md": lambda found: np.allclose(found["result"].parameters, [0.4, 0.3], atol=1e-3),
}
PROGRAMS = [page for page in PAGES if "```python" in page.read_text()]


def blocks_of(page):
    return re.findall(r"```(?:python|sh|toml)\n(.*?)```", page.read_text(), re.DOTALL)


#: A released page is run too, unless today's has the very same program.
RELEASED = [
    page
    for page in sorted((ROOT / "tests" / "data" / "release_0.3.0" / "manual").glob("*.md"))
    if blocks_of(page) not in map(blocks_of, PROGRAMS)
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the energy error has grown")  # A square that starts at rest has no energy to keep.
@pytest.mark.parametrize(
    "page",
    sorted(PROGRAMS + RELEASED, key=lambda page: page.name),
    ids=lambda page: f"{page.name} of 0.3.0" if page in RELEASED else page.name,
)
def test_the_program_on_a_page_gives_the_right_number(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(r"Save this as `(.*?)`:\s*```toml\n(.*?)```", page.read_text(), re.DOTALL):
        Path(name).write_text(content)
    for line in "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)).splitlines():
        assert commands.jcoldice(*shlex.split(line)[1:]).exit_code == 0, line
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
    assert CLAIMS[page.name](names)
