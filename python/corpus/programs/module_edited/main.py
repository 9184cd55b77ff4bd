import importlib
from pathlib import Path

import growth

from burla_node import remote_parallel_map

source = Path(growth.__file__)
source.write_text(source.read_text().replace("* 2", "* 1000"))
print(remote_parallel_map(growth.step, [1, 2]))

importlib.reload(growth)
print(remote_parallel_map(growth.step, [1, 2]))
