from importlib.util import find_spec

from burla_node import remote_parallel_map


def distance(a, b):
    try:
        from seqdist import hamming
    except ImportError:
        return "slow", sum(x != y for x, y in zip(a, b))
    return "fast", hamming(a, b)


print(remote_parallel_map(distance, [(b"ACGT", b"ACCA")]))
print(remote_parallel_map(lambda name: find_spec(name) is not None, ["numba", "PIL", "cohort", "no_such_library"]))
