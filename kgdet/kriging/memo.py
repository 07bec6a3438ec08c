"""A cached result that cannot outlive the tensors that it came from."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Memo(Generic[T]):
    """Holds one result, free of any graph. A copy or a pickle of it starts empty."""

    _stamp: object = None

    def get(self, sources: Sequence[Tensor], compute: Callable[[], T], key: object = None) -> T:
        """Return the result, computing it if the key differs or a source has been changed."""
        stamp = key, [(id(t), t.data_ptr(), 0 if t.is_inference() else t._version) for t in sources]
        if stamp != self._stamp:
            with torch.inference_mode(False), torch.no_grad():
                self._result = compute()
            # While these live, no new tensor can take an identity or an address in the stamp.
            self._alive = [(t, t.detach()) for t in sources]
            self._stamp = stamp
        return self._result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()
