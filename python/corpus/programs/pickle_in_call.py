import pickle
from dataclasses import dataclass

from burla_node import remote_parallel_map


def relu(x):
    return max(x, 0)


@dataclass
class Checkpoint:
    epoch: int
    activation: object


def train(epochs):
    saved = pickle.dumps(Checkpoint(epochs, relu))
    assert pickle.loads(saved) == Checkpoint(epochs, relu)
    return saved


for saved in remote_parallel_map(train, [1, 5]):
    checkpoint = pickle.loads(saved)
    print(checkpoint.epoch, checkpoint.activation is relu, type(checkpoint) is Checkpoint)
