import multiprocessing

from burla_node import remote_parallel_map

WEIGHTS = {"A": 313.2, "C": 289.2, "G": 329.2, "T": 304.2}


def mass(read):
    return round(sum(WEIGHTS[base] for base in read), 1)


def masses(reads):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.map(mass, reads)


print(remote_parallel_map(masses, [["ACG", "TT"], ["GATTACA"]], timeout=60))
