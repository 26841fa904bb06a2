"""The kinds of start. Each has a class here, and a short run file that `jcoldice init` copies."""

from jcoldice.run.starts.base import Start
from jcoldice.run.starts.gadget import FromGadget
from jcoldice.run.starts.rectangles import Rectangles, Square
from jcoldice.run.starts.snapshot import FromSnapshot
from jcoldice.run.starts.spectrum import FromSpectrum
from jcoldice.run.starts.waves import PhasedWave, SineWaves

#: Each name is a value of `kind` under [initial].
STARTS: dict[str, type[Start]] = {
    "sine_waves": SineWaves,
    "patch": Square,
    "patches": Rectangles,
    "phased_wave": PhasedWave,
    "spectrum": FromSpectrum,
    "gadget": FromGadget,
    "snapshot": FromSnapshot,
}
