from random import uniform

from numpy.random import normal
from scipy.stats import expon

from burla_node import remote_parallel_map


def draw(_):
    return uniform(0, 1), normal(), expon.rvs()


draws = [row for _ in range(3) for row in remote_parallel_map(draw, range(4))]
print("distinct of 12:", [len(set(column)) for column in zip(*draws)])
