import logging.config

from burla_node import remote_parallel_map

logging.config.dictConfig(
    {
        "version": 1,
        "formatters": {"short": {"format": "[{levelname}] {funcName}: {message}", "style": "{"}},
        "handlers": {"console": {"class": "logging.StreamHandler", "formatter": "short"}},
        "loggers": {"pipeline": {"level": "DEBUG", "handlers": ["console"], "propagate": False}},
    }
)


def align(read):
    logging.getLogger("pipeline.align").debug("aligned %d bases", len(read))
    return len(read)


print(remote_parallel_map(align, ["ACGT", "AC"]))
