import numpy as np

from burla_node import remote_parallel_map

np.set_printoptions(precision=2, suppress=True, threshold=6)


def summary(n):
    return f"roots: {np.sqrt(np.arange(n)) / 7}"


print(*remote_parallel_map(summary, [4, 20]), sep="\n")
