"""The regressors that may compete for a task."""

from dataclasses import dataclass, replace

from ..gp.kernels.dense import PROFILES
from ..methods.record import Layout
from ..runs import values_or_whole_gradient
from .options import POLYNOMIAL, Options

RACED = tuple(profile for profile in PROFILES if profile != "se")  # The kernel "product-se" includes that one.


@dataclass(frozen=True)
class Allowed:
    """It allows the design's `fast` method, dense processes with the kernels `profiles`, and sparse `polynomials`.

    With `every_run`, a dense process must take all the runs, however long that takes. With `noise_model`, noisy values
    get their mean and a noise that may vary. With `thresholds`, floors and jumps are sought, and networks and regimes
    compete. Up to `most_alone` outputs are fitted one by one, by default as many as
    are quick to fit, and more share the kernels of about so many `bands`.
    """

    fast: Layout | None
    profiles: tuple[str, ...] = ()
    polynomials: bool = False
    every_run: bool = False
    noise_model: bool = False
    thresholds: bool = False
    most_alone: int | None = None
    bands: int = 6

    @classmethod
    def of(cls, layout: Layout, options: Options) -> "Allowed":
        fast, noise_model = None if layout.method.any_points else layout, not layout.has_derivatives
        if fast and (options.named or not values_or_whole_gradient(layout.orders)):
            return cls(fast, noise_model=noise_model)
        profiles = RACED if options.kernel is None else (options.kernel,) * (options.kernel in PROFILES)
        polynomials = options.kernel == POLYNOMIAL or (options.kernel is None and not options.noise.in_users_units)
        thresholds = options.kernel is None and options.named is None
        return cls(fast, profiles, polynomials, options.named is not None, noise_model, thresholds)

    def with_one_kernel(self) -> "Allowed":
        return replace(self, profiles=self.profiles[:1])

    def lean(self) -> "Allowed":
        """Keep one regressor and half of the bands, for runs that are mostly noise to them."""
        profiles = () if self.fast else ("se",) if len(self.profiles) > 1 else self.profiles
        return replace(
            self, profiles=profiles, polynomials=self.polynomials and not (self.fast or profiles), bands=self.bands // 2
        )
