import argparse
import os
import sys

from burla_node import remote_parallel_map


def options():
    parser = argparse.ArgumentParser()
    parser.add_argument("label", nargs="?", default="unnamed")
    parser.add_argument("--gain", type=int, default=1)
    return parser.parse_args()


def amplify(x):
    return os.path.basename(sys.argv[0]), options().label, x * options().gain


print(remote_parallel_map(amplify, [1, 2]))
