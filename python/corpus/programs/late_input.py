from burla_node import remote_parallel_map


def measurements():
    for n in range(300):
        yield {"values": [n, n + 1]}
    import polars

    yield {"values": polars.Series([1, 2, 3])}
    from scipy.sparse import identity

    yield {"values": [identity(3).tocsr()[0].sum()], "source": identity(3)}


print(remote_parallel_map(lambda one: float(sum(one["values"])), measurements())[-4:])
