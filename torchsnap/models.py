"""Models that turn an atom's features into its energy, with separate parameters for each element.

`Potential` also takes any module of the form `model(features)` or `model(features, types)`.
"""

from ._potentials.core import CoreRepulsion
from ._potentials.models.finnis_sinclair import FinnisSinclair
from ._potentials.models.network import MLP
from ._potentials.models.polynomial import Linear, Quadratic
from ._potentials.zbl import ZBL

__all__ = ["MLP", "ZBL", "CoreRepulsion", "FinnisSinclair", "Linear", "Quadratic"]
