import numpy as np

from burla_node import remote_parallel_map

stars = np.array([("vega", 0.03), ("deneb", 1.25)], dtype=[("name", "U8"), ("magnitude", "f4")])
grid = np.asfortranarray(np.arange(12.0).reshape(3, 4))
days = np.arange("2024-02-27", "2024-03-02", dtype="datetime64[D]")
gappy = np.ma.masked_invalid([1.0, np.nan, 3.0])


def reverse_in_place(array):
    array[...] = array[::-1].copy()
    return array


for result in remote_parallel_map(reverse_in_place, [stars, grid, days, gappy]):
    print(repr(result), result.flags.writeable)
print(remote_parallel_map(np.linalg.norm, np.eye(3) * 2))
