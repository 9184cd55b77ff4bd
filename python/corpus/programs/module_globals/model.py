import config
from config import PARAMS


def response(x):
    return PARAMS["gain"] * x**config.EXPONENT + (config.offset or 0)
