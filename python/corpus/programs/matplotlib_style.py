import matplotlib.pyplot as plt

from burla_node import remote_parallel_map

plt.style.use("ggplot")
plt.rcParams.update({"figure.figsize": (4, 1), "lines.linewidth": 3})


def draw(slope):
    figure, axes = plt.subplots()
    axes.plot([0, 1], [0, slope])
    plt.close(figure)
    return figure


for figure in remote_parallel_map(draw, [1, 2]):
    (line,) = figure.axes[0].lines
    print(figure.get_size_inches(), line.get_color(), line.get_linewidth())
