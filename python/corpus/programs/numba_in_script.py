import numba
import numpy as np

from burla_node import remote_parallel_map


@numba.njit
def escape_time(c):
    z = 0j
    for step in range(100):
        z = z * z + c
        if abs(z) > 2:
            return step
    return 100


@numba.vectorize(["float64(float64)"])
def soften(x):
    return x / (1 + x)


def row(y):
    return soften(np.array([escape_time(complex(x, y)) for x in (-1.0, 0.3, 1.0)], float)).round(4).tolist()


print(remote_parallel_map(row, [0.0, 0.6]))
print(remote_parallel_map(escape_time, [0.5j, 1 + 1j]))
