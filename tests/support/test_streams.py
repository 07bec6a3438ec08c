import numpy as np
import torch
from scipy import stats

from kgdet.support.streams import STRIDE, Streams

CPU = torch.device("cpu")


def splitmix64(state):
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ state >> shift) * factor % 2**64
    return state


def test_the_numbers_are_those_of_splitmix64_however_they_are_drawn():
    assert splitmix64(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # its first number from seed 0
    seed = int(np.random.SeedSequence([7, 1]).generate_state(1, np.uint64)[0])
    places = [[row * STRIDE + i for i in range(30)] for row in (5, 6, 5, 6)]
    bits = [[splitmix64((seed + i * 0x9E3779B97F4A7C15) % 2**64) for i in row] for row in places]
    streams = Streams([7, 1], range(5, 7), 2, CPU)
    drawn = torch.cat([streams.random((4, count)) for count in (9, 1, 2, 6, 3, 9)], -1)
    np.testing.assert_allclose(drawn, (np.array(bits, float) / 2**64 + 0.5) % 1, atol=1e-15)


def test_replicates_are_uncorrelated_and_normals_are_normal():
    z = Streams([0], range(200), 1, CPU).normal(1.0, 2.0, (200, 500)).numpy()
    assert stats.kstest(z.ravel(), "norm", (1, 2)).pvalue > 0.01
    correlations = np.corrcoef(z)[np.triu_indices(200, 1)] * np.sqrt(500)
    assert abs(correlations.mean()) < 0.03 and abs(correlations.std() - 1) < 0.03


def test_each_replicate_has_a_permutation_of_its_own():
    orders = Streams([0], range(5), 1, CPU).permuted(np.tile(np.arange(20), (5, 1)), axis=-1)
    assert (orders.sort().values == torch.arange(20)).all() and len(orders.unique(dim=0)) == 5
