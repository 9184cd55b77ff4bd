import io

import pandas as pd

from burla_node import remote_parallel_map

rain = pd.DataFrame({"ridge": [3, 9, 4, 7], "valley": [1, 2, 6, 2]})


def chart(site):
    axes = rain[site].plot(kind="bar", title=site)
    png = io.BytesIO()
    axes.figure.savefig(png, format="png", dpi=40)
    title = axes.get_title()
    axes.figure.clear()
    return title, len(png.getvalue())


print(remote_parallel_map(chart, rain.columns))
