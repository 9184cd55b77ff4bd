import hashlib
import io

import matplotlib

matplotlib.use("Agg")
import matplotlib.pyplot as plt
import numpy as np

from burla_node import remote_parallel_map


def render(kind):
    figure = plt.figure(figsize=(3, 2))
    x, y = np.meshgrid(np.arange(6), np.arange(6))
    figure.add_subplot(projection="3d").plot_surface(x, y, x * y, cmap="viridis")
    figure.suptitle(r"$\alpha \cdot \sqrt{x}$")
    image = io.BytesIO()
    figure.savefig(image, format=kind)
    plt.close(figure)
    # The other formats hold the time.
    return hashlib.md5(image.getvalue()).hexdigest() if kind in ("png", "jpg") else image.getvalue()[:5]


print(remote_parallel_map(render, ["png", "jpg", "pdf", "svg"]))
