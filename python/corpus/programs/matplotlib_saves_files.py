from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from burla_node import remote_parallel_map

Path("runs").mkdir()
Path("plots").mkdir()
for run in range(3):
    np.savetxt(f"runs/{run}.csv", np.arange(10) ** run)


def plot(path):
    figure = Figure(figsize=(2, 2))
    figure.subplots().plot(np.loadtxt(path))
    figure.savefig(f"plots/{path.stem}.png")


remote_parallel_map(plot, sorted(Path("runs").glob("*.csv")), files=True)
print(sorted(path.name for path in Path("plots").iterdir()))
