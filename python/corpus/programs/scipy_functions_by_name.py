from numpy import hypot
from scipy.special import expit, gammaln, j0

from burla_node import remote_parallel_map

print(remote_parallel_map(gammaln, [0.5, 10.0]))
print(remote_parallel_map(lambda x: round(float(hypot(expit(x), j0(x))), 9), [0, 1, 2]))
print(remote_parallel_map(lambda f, x: round(float(f(x)), 9), [(expit, 1.0), (j0, 1.0)]))
