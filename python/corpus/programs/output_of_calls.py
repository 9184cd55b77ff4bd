import io
import sys

from tqdm import tqdm, trange

from burla_node import remote_parallel_map


def train(epochs):
    loss = sum(1 / (1 + epoch) for epoch in trange(epochs))
    sys.stdout.flush()
    sys.stdout = io.TextIOWrapper(sys.stdout.detach(), encoding="utf-8", line_buffering=True)
    print(f"λ = {loss:.3f} ± 0.001")
    return epochs


print(sorted(tqdm(remote_parallel_map(train, [20], generator=True), total=1)))
