import subprocess
import sys

import simulate

from burla_node import remote_parallel_map


def run(steps):
    return subprocess.check_output([sys.executable, simulate.__file__, str(steps)], text=True).strip()


print(remote_parallel_map(run, [3, 10]))
