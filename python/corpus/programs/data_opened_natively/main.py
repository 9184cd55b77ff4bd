import sqlite3

import catalogue
import polars as pl

from burla_node import remote_parallel_map

database = sqlite3.connect(catalogue.HERE / "stars.db")
database.executescript("create table stars(name, parsecs); insert into stars values ('vega', 7.7), ('altair', 5.1)")
database.close()
pl.DataFrame({"name": ["vega", "altair"], "kelvin": [9602, 7700]}).write_parquet(catalogue.HERE / "colours.parquet")

print(remote_parallel_map(catalogue.look_up, ["vega", "altair"]))
