import numpy as np
from kernels import neighbours

from burla_node import remote_parallel_map


def count(radius):
    return int(neighbours(np.arange(50.0), radius))


print(remote_parallel_map(count, [1.5, 4.5]))
