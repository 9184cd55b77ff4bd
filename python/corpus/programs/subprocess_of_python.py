import subprocess
import sys

from burla_node import remote_parallel_map


def determinant(n):
    code = f"import numpy, scipy.linalg, cohort; print(round(scipy.linalg.det(numpy.eye(2) * {n})))"
    return subprocess.check_output([sys.executable, "-c", code], text=True)


print(remote_parallel_map(determinant, [2, 3]))
print(remote_parallel_map(lambda module: subprocess.getoutput(f"python -m {module} --version"), ["cython"]))
