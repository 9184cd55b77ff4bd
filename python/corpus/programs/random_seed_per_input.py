import numpy as np

from burla_node import remote_parallel_map


def estimate_pi(seed):
    points = np.random.default_rng(seed).random((20_000, 2))
    return 4 * float((np.hypot(*points.T) < 1).mean())


print(remote_parallel_map(estimate_pi, np.random.SeedSequence(2024).spawn(6)))
