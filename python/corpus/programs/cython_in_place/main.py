import numpy as np
from integrate import trapezoid

from burla_node import remote_parallel_map

print(remote_parallel_map(lambda n: round(trapezoid(np.linspace(0, 1, n) ** 2, 1 / (n - 1)), 6), [3, 101]))
