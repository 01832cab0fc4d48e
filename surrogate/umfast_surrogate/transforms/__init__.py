"""Maps of inputs and outputs that make a model easier to fit. A surrogate owns its own, and undoes them."""

from .amplitude import Amplitude
from .base import Transform
from .boxed import Boxed
from .embedding import Embedding
from .links import Arcsinh, Logit
from .power import Power
from .raw import AllRaw, Raw
from .scaled import Scaled, Unbiased
from .warp import Warp
from .window import Window

TRANSFORMS: dict[str, type[Transform]] = {
    cls.kind: cls
    for cls in (AllRaw, Amplitude, Arcsinh, Boxed, Embedding, Logit, Power, Raw, Scaled, Unbiased, Warp, Window)
}
