from pathlib import Path

import numpy as np

GRID = Path(__file__).parent / "heights.npy"


def mean_height(row):
    return round(float(np.load(GRID, mmap_mode="r")[row].mean()), 8)
