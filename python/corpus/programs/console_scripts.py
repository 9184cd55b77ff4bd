import subprocess

from burla_node import remote_parallel_map


def run(command):
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    return done.returncode, done.stdout


print(remote_parallel_map(run, ["spectra-peak 656", "fieldwork-area 2", "echo 'a 1' | tabulate -f plain"]))
