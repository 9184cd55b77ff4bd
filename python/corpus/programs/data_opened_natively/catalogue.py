import sqlite3
from contextlib import closing
from pathlib import Path

import polars as pl

HERE = Path(__file__).parent


def look_up(name):
    with closing(sqlite3.connect(f"file:{HERE}/stars.db?mode=ro", uri=True)) as database:
        (parsecs,) = database.execute("select parsecs from stars where name = ?", [name]).fetchone()
    colours = pl.scan_parquet(HERE / "colours.parquet").filter(name=name).collect()
    return parsecs, colours["kelvin"].item()
