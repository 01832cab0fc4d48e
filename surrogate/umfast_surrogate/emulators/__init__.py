"""What predicts outputs from inputs. Each kind saves, loads, describes and prices itself, and is registered here."""

from ..inputs.joint import Inputs
from ..stored import Tree
from .aligned import Aligned
from .base import Emulator
from .blend import Blend
from .clipped import Clipped
from .extreme import Extreme
from .gated import Gated
from .low_rank import LowRank
from .mapped import Mapped, OneHot, OutputBasis, Projection
from .network import Committee
from .noisy import Noisy
from .polynomial import Polynomial
from .process import Process
from .reduced import Reduced
from .series import Series
from .transformed import Transformed
from .trended import Trended

_KINDS = (
    Aligned, Blend, Clipped, Committee, Extreme, Gated, LowRank, Noisy, Polynomial, Process, Reduced, Series,
    Transformed, Trended,
)  # fmt: skip
EMULATORS: dict[str, type[Emulator]] = {
    **{cls.kind: cls for cls in _KINDS},
    **{cls.kind: Mapped for cls in (OneHot, OutputBasis, Projection)},
}


def read_emulator(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    """Return the emulator whose `tree` this is, with every array checked."""
    return EMULATORS[tree["type"]].restored(tree, inputs, outputs, _read_part)


def _read_part(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    if tree["type"] == Reduced.kind:
        raise ValueError("a reduction is not the outermost emulator")
    return read_emulator(tree, inputs, outputs)
