"""The arguments with which Burla chooses cloud machines. A mesh has the machines that it has."""

from __future__ import annotations

import math
import numbers

from ._errors import ConfigurationError
from ._notices import notify_once


def accept_cloud_arguments(region: object, disk_gb: object) -> None:
    is_region = isinstance(region, str) and region.strip() != ""
    if region is not None and not is_region:
        raise ConfigurationError(f'region must be a name such as "us-east-2", or None; got {region!r}.')
    is_size = isinstance(disk_gb, numbers.Real) and not isinstance(disk_gb, bool) and 0 < float(disk_gb) < math.inf
    if disk_gb is not None and not is_size:
        raise ConfigurationError(f"disk_gb must be a number of GB above 0, or None; got {disk_gb!r}.")
    if is_region:
        notify_once("region has no effect: calls run on any node of the mesh, wherever it is. You can leave it out.")
    if is_size:
        notify_once("disk_gb has no effect: calls share the disk that their node has. You can leave it out.")
