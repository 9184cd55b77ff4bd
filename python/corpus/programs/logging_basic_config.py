import logging

from burla_node import remote_parallel_map

logging.basicConfig(level=logging.INFO, format="%(levelname)-7s %(name)s: %(message)s")
logging.getLogger("study.io").setLevel(logging.ERROR)
log = logging.getLogger("study")


def fit(subject):
    log.debug("starting %s", subject)
    log.info("fitted %s", subject)
    logging.getLogger("study.io").warning("slow disk")
    logging.warning("%s moved", subject)
    return subject.upper()


print(remote_parallel_map(fit, ["s01", "s02"]))
