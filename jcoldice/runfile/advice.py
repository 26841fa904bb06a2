"""What the command says of a run's scheme."""

from jcoldice.runfile.meaning import is_hybrid
from jcoldice.runfile.settings import Settings
from jcoldice.runfile.setup import Setup


def note_on_the_scheme(setup: Setup) -> str | None:
    """Say which scheme was chosen, if the run file leaves that open."""
    if "scheme" in setup.run_file.content:
        return None
    reason = setup.not_hybrid_because or "the start is a random field, and no refinement is asked for"
    return f'the run takes scheme = "{setup.settings.scheme}", since {reason}'


def cure_for_a_long_run(settings: Settings) -> str:
    """Return what would shorten this run, should it turn out to need hours."""
    if is_hybrid(settings):
        return "fewer cells, fewer steps or a coarser grid would shorten it"
    if settings.cosmology is None or not settings.gravity.self_gravity:
        return "a looser threshold, a budget or fewer cells would shorten it"
    return 'if haloes form in it, scheme = "hybrid" takes far fewer steps and does not refine'
