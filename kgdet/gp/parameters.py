"""A model's parameters in the data's own units, in which they outlast a rescaling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from kgdet.gp.likelihood import Family, Values

# The dimensions of a part's value after its batch.
_OWN_DIMENSIONS = {"log_theta": 1, "shear": 2}


@dataclass(frozen=True)
class Parameters:
    """The value of each part, the family, and the `counts` and `noisy` of their `Estimate`."""

    values: Values
    family: Family
    counts: tuple[int, ...] | None = None
    noisy: bool = False

    def map(self, f: Callable[[Tensor, int], Tensor]) -> Self:
        """Apply f to each tensor, and to the number of dimensions that follow its batch."""
        values = {name: f(v, _OWN_DIMENSIONS.get(name, 0)) for name, v in self.values.items()}
        choices: list[Any] = [f(c, 0) if isinstance(c, Tensor) else c for c in self.family]
        return replace(self, values=values, family=Family(*choices))

    def of_first_member(self) -> Self:
        return self.map(
            lambda value, own: value.select(-1 - own, 0) if value.dim() > own else value
        )

    def check_fits(self, batch: torch.Size, d: int) -> None:
        """Refuse the parameters of another problem as a start."""
        *theirs, inputs = self.values["log_theta"].shape
        if inputs not in (1, d) or (theirs and tuple(theirs) != batch):
            raise ValueError(
                f"start has {inputs} inputs and batch shape {tuple(theirs)}, but this model has "
                f"{d} and {tuple(batch)}: give an earlier model of the same problem."
            )

    @classmethod
    def joined(cls, blocks: Sequence[Self], d: int) -> Self:
        """Join blocks of a batch, which may differ in smoothness and in having a shear."""
        if len(blocks) == 1:
            return blocks[0]
        parts: dict[str, list[Tensor]] = {}
        for block in blocks:
            zeros = torch.zeros_like(block.values["log_theta"][:, :1, 0])
            shear, nu = zeros[..., None, None].expand(-1, -1, d, d), zeros + block.family.nu
            for name, value in ({"shear": shear, "nu": nu} | block.values).items():
                parts.setdefault(name, []).append(value)
        values = {name: torch.cat(each) for name, each in parts.items()}
        sheared = any("shear" in block.values for block in blocks)
        noisy = any(block.noisy for block in blocks)
        return cls(values, Family(values.pop("nu"), sheared), blocks[0].counts, noisy)
