from decimal import ROUND_DOWN, Decimal, getcontext, localcontext

from burla_node import remote_parallel_map

getcontext().prec = 50
print(remote_parallel_map(lambda n: Decimal(n).sqrt(), [2, 3]))

with localcontext() as context:
    context.prec = 4
    context.rounding = ROUND_DOWN
    print(remote_parallel_map(lambda n: Decimal(2) / n, [3, 7]))
