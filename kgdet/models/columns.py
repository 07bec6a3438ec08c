"""Where a model keeps the columns of `train_Y`: as a batch of the core's data sets."""

from typing import NamedTuple

from torch import Tensor


class Columns(NamedTuple):
    """Converts between BoTorch's `… × h × n × m` outputs and the core's `… × m × h × n` values.

    Only an ensemble has the dimension h, and the core has no dimension for a single column.
    """

    number: int
    ensemble: bool

    @property
    def several(self) -> bool:
        return self.number > 1

    @property
    def dim(self) -> int:
        """The columns' place in the core's values."""
        return -3 if self.ensemble else -2

    def points(self, X: Tensor) -> Tensor:
        """Let the columns share `… × h × n × d` points."""
        return self._with_members(X).unsqueeze(self.dim - 1) if self.several else X

    def values(self, Y: Tensor) -> Tensor:
        return self._with_members(Y).movedim(-1, self.dim) if self.several else Y.squeeze(-1)

    def outputs(self, y: Tensor) -> Tensor:
        return y.movedim(self.dim, -1) if self.several else y.unsqueeze(-1)

    def last(self, y: Tensor) -> Tensor:
        """Put several columns last, and give a single one no dimension."""
        return self.outputs(y) if self.several else y

    def _with_members(self, rows: Tensor) -> Tensor:
        return rows.unsqueeze(0) if self.ensemble and rows.dim() == 2 else rows


def take(tensor: Tensor, dim: int, indices: list[int]) -> Tensor:
    """Return these columns of a tensor. A single one loses its dimension."""
    chosen = indices if len(indices) > 1 else indices[0]
    return tensor[(..., chosen, *[slice(None)] * (-1 - dim))].clone()
