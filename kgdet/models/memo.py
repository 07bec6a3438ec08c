"""A cached result that cannot outlive the tensors that it came from."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class Memo(Generic[T]):
    """Holds one result, free of any graph."""

    _stamp: object = None

    def get(
        self, sources: Iterable[Tensor | None], compute: Callable[[], T], key: object = None
    ) -> T:
        """Return the result, computing it if the key differs or a source has been changed."""
        tensors = [source for source in sources if source is not None]
        stamp = key, [(id(t), t.data_ptr(), 0 if t.is_inference() else t._version) for t in tensors]
        if stamp != self._stamp:
            with torch.inference_mode(False), torch.no_grad():
                self._result = compute()
            # While these live, no new tensor can take an identity or an address in the stamp.
            self._alive = [(t, t.detach()) for t in tensors]
            self._stamp = stamp
        return self._result


def without_memos(owner: object) -> dict[str, Any]:
    """Return the attributes that a copy or a pickle keeps."""
    return {name: value for name, value in vars(owner).items() if not isinstance(value, Memo)}
