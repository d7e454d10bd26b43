"""A pair of bases."""

from dataclasses import dataclass

from pynpiv._bases.products import Tensor


@dataclass(frozen=True, eq=False)
class Level:
    """The bases Psi and B for one choice of segments. In a regression B is None: it is Psi."""

    X_segments: int
    W_segments: int
    Psi: Tensor
    B: Tensor | None
    at_quantiles: bool = False

    @property
    def instruments(self) -> Tensor:
        return self.Psi if self.B is None else self.B
