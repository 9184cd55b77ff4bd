# Each worker has a copy of the generator, so this one has to get a notice.
import numpy as np

from burla_node import remote_parallel_map

rng = np.random.default_rng(0)
heights = rng.normal(170, 8, 200)


def bootstrap_mean(_):
    return round(float(rng.choice(heights, len(heights)).mean()), 6)


for _ in range(2):
    print(remote_parallel_map(bootstrap_mean, range(4)))
