import config
import model

from burla_node import remote_parallel_map

config.PARAMS["gain"] = 4
config.load_offset(0.5)
print(remote_parallel_map(model.response, [1, 2]))

for exponent in (2, 3):
    config.EXPONENT = exponent
    print(remote_parallel_map(lambda x: (model.response(x), model.PARAMS is config.PARAMS), [2]))
