import io
import subprocess
import sys
from pathlib import Path

import pandas as pd

from burla_node import remote_parallel_map

# The workbook comes from elsewhere, so this script has not loaded openpyxl.
workbook = subprocess.check_output([sys.executable, Path(__file__).with_name("instrument.py")])


def mean_density(sheet):
    return pd.read_excel(io.BytesIO(workbook), sheet_name=sheet).groupby("strain")["od"].mean().round(3).to_dict()


print(remote_parallel_map(mean_density, ["monday", "tuesday"]))
