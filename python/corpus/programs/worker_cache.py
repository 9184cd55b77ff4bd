from burla_node import remote_parallel_map, worker_cache


def is_prime(n):
    if "composites" not in worker_cache:
        worker_cache["composites"] = {a * b for a in range(2, 100) for b in range(2, 100)}
    return n not in worker_cache["composites"]


print(remote_parallel_map(is_prime, range(88, 98), region="us-east-2", disk_gb=20))
