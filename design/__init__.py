"""The mathematics of distributed H2 control. It reads no file and opens no socket.

`design` gives gains with a certificate. The other functions are the paper's results one by one:
Jiao, Trentelman and Camlibel, "A Suboptimality Approach to Distributed H2 Control by Dynamic
Output Feedback".

`designer` takes the checked input of `model`, gets gains from `synthesis`, and has `analysis` work
out their figures, which `certificate` holds. `advice`, `report` and `curves` read a certificate,
and `result` offers all of them as a `Design`. `moves` plans the motion of a reference or an offset.

Calling this package, as in ``h2sync.design(scenario)``, designs a scenario. `h2sync.api.design` is
that function, and describes its arguments.
"""

from h2sync.common.errors import DesignError, SpecificationError

from .actual import Actual
from .analysis.floor import optimal_cost
from .analysis.modes import cost, modal_bound, mode, synchronises
from .analysis.sampled import discretise, sampled_cost, sampled_stable
from .analysis.single_system import (
    SingleDesign,
    h2_cost,
    lyapunov_test,
    single_bound,
    single_design,
)
from .designer import design
from .model.fleet import TruePlant
from .model.graph import Graph
from .model.options import Options
from .model.plant import Plant
from .result import Design
from .synthesis.riccati_gains import RiccatiDesign, riccati_design

__all__ = [
    "Actual",
    "Design",
    "DesignError",
    "Graph",
    "Options",
    "Plant",
    "RiccatiDesign",
    "SingleDesign",
    "SpecificationError",
    "TruePlant",
    "cost",
    "design",
    "discretise",
    "h2_cost",
    "lyapunov_test",
    "modal_bound",
    "mode",
    "optimal_cost",
    "riccati_design",
    "sampled_cost",
    "sampled_stable",
    "single_bound",
    "single_design",
    "synchronises",
]
