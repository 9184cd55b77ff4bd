"""hq_commands.py ROUNDS: the commands of commands.js on a running HyperQueue with two cores, in commands per second."""

import json
import os
import sys
import tempfile
import time

from hyperqueue import Client, Job, LocalCluster
from hyperqueue.cluster import WorkerConfig


def rate(client: Client, count: int, keeps_output: bool) -> float:
    streams = {} if keeps_output else {"stdout": None, "stderr": None}
    started = time.perf_counter()
    job = Job()
    for x in range(count):
        job.program(["true", str(x)], **streams)
    assert client.wait_for_jobs([client.submit(job)])
    return count / (time.perf_counter() - started)


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    with LocalCluster(folder, WorkerConfig(cores=2)) as cluster:
        client = cluster.client()
        rate(client, 100, True)
        ways = {"output kept": True, "output dropped": False}
        rounds = range(int(sys.argv[1]))
        figures = {way: [rate(client, 2000, keeps_output) for _ in rounds] for way, keeps_output in ways.items()}
print(json.dumps(figures))
