import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "lib"))

from burla_node import remote_parallel_map


def tidy(name):
    from naming import species

    return species(name)


print(remote_parallel_map(tidy, ["ESOX lucius", "salmo  TRUTTA"]))
