# scipy reads the direction numbers from a file of its own, on first use.
from scipy.stats import qmc

from burla_node import remote_parallel_map

print(remote_parallel_map(lambda d: qmc.Sobol(d, scramble=False).random_base2(2).tolist(), [2, 3]))
