import sys

from burla_node import remote_parallel_map

sys.setrecursionlimit(10_000)


def depth(n):
    return 0 if n == 0 else 1 + depth(n - 1)


print(remote_parallel_map(depth, [10, 3000]))
