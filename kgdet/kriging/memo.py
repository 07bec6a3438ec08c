"""A cached result that cannot outlive the tensors that it came from."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Memo(Generic[T]):
    """Holds one result, free of any graph. A copy or a pickle of it starts empty."""

    _stamp: list[tuple[int, int, int]] | None = None

    def get(self, sources: Sequence[Tensor], compute: Callable[[], T]) -> T:
        """Return the result, computing it if a source has been replaced or written to."""
        stamp = [(id(t), t.data_ptr(), 0 if t.is_inference() else t._version) for t in sources]
        if stamp != self._stamp:
            with torch.inference_mode(False), torch.no_grad():
                self._result = compute()
            # While these live, no new tensor can take an identity or an address in the stamp.
            self._alive = [(t, t.detach()) for t in sources]
            self._stamp = stamp
        return self._result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
