"""The kinds of start. Each has a class here, and a short run file that `jcoldice init` copies."""

from jcoldice.runfile.starts.base import Start
from jcoldice.runfile.starts.gadget import FromGadget
from jcoldice.runfile.starts.rectangles import Rectangles, Square
from jcoldice.runfile.starts.snapshot import FromSnapshot
from jcoldice.runfile.starts.spectrum import FromSpectrum
from jcoldice.runfile.starts.waves import PhasedWave, SineWaves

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
