from pydantic import ValidationError
from schema import Reading

from burla_node import remote_parallel_map

lines = ['{"sensor": 1, "volts": [0.5]}', '{"sensor": "x", "volts": []}']
for result in remote_parallel_map(Reading.model_validate_json, lines, return_exceptions=True):
    if isinstance(result, ValidationError):
        print([(error["loc"], error["type"]) for error in result.errors()])
    else:
        print(repr(result), type(result) is Reading)
