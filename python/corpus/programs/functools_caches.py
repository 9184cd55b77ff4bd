from functools import cache, cached_property, lru_cache, singledispatch

from burla_node import remote_parallel_map


@cache
def partitions(n, largest):
    return 1 if n == 0 else sum(partitions(n - k, k) for k in range(1, min(n, largest) + 1))


class Lattice:
    def __init__(self, side):
        self.side = side

    @cached_property
    def sites(self):
        return self.side**2

    @staticmethod
    @lru_cache(maxsize=8)
    def bonds(side):
        return 2 * side * (side - 1)


@singledispatch
def size(thing):
    return thing


@size.register
def _(thing: Lattice):
    return thing.sites + thing.bonds(thing.side)


print(remote_parallel_map(partitions, [(30, 30), (60, 60)]))
print(remote_parallel_map(lambda thing: size(thing), [Lattice(3), 7]))
