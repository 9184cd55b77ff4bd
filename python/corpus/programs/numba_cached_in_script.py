from numba import njit

from burla_node import remote_parallel_map


@njit(cache=True)
def collatz(n):
    steps = 0
    while n != 1:
        n = n // 2 if n % 2 == 0 else 3 * n + 1
        steps += 1
    return steps


print(remote_parallel_map(lambda n: collatz(n), [27, 97, 871]))
