PARAMS = {"gain": 1}
EXPONENT = 1
offset = None


def load_offset(value):
    global offset
    offset = value
