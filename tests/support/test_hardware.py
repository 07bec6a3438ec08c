import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from kgdet import Optimizer
from kgdet.support.hardware import computing, thread_count


def in_a_new_thread(f):
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(f).result()


def test_a_thread_that_starts_while_the_model_works_has_the_users_setting():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with computing(10):
            assert (torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)) == (1, 2)
        assert (torch.get_num_threads(), in_a_new_thread(torch.get_num_threads)) == (2, 2)
    finally:
        torch.set_num_threads(before)


def test_the_helper_thread_is_gone_at_once():
    before = threading.active_count()
    with thread_count(torch.get_num_threads() + 1):
        assert threading.active_count() == before


def test_a_run_that_was_pickled_on_a_missing_gpu_goes_on_on_the_cpu():
    optimizer = Optimizer([(0, 1)], seed=0)
    for _ in range(6):
        optimizer.tell(x := optimizer.ask(), (x[0] - 0.3) ** 2)

    def from_a_gpu(value):
        return pickle.loads(pickle.dumps(value, 0).replace(b"Vcpu\n", b"Vcuda:99\n"))

    with pytest.warns(UserWarning, match="'cuda:99', which is not here"):
        assert from_a_gpu(optimizer.result()).x_model == optimizer.result().x_model
    with pytest.warns(UserWarning, match="goes on on the CPU"):
        np.testing.assert_array_equal(from_a_gpu(optimizer).ask(), optimizer.ask())
    with pytest.raises(ValueError, match="cuda:99"):
        Optimizer([(0, 1)], device="cuda:99")
