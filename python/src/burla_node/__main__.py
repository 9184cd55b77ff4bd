from ._node import run_command_line

run_command_line()
