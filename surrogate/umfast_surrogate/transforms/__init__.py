"""Maps of inputs and outputs that make a model easier to fit. A surrogate owns its own, and undoes them."""

from .amplitude import Amplitude
from .arcsinh import Arcsinh
from .base import Transform
from .boxed import Boxed
from .power import Power
from .raw import Raw
from .scaled import Scaled
from .warp import Warp
from .window import Window

TRANSFORMS: dict[str, type[Transform]] = {
    cls.kind: cls for cls in (Amplitude, Arcsinh, Boxed, Power, Raw, Scaled, Warp, Window)
}
