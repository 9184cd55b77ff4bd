"""Our errors under the names that `modal.exception` has for them."""

from ._errors import BurlaError as Error
from ._errors import ConfigurationError as InvalidError
from ._errors import FunctionTimeoutError, RemoteError, ResourceExhaustedError, SerializationError, WaitTimeoutError
from ._errors import JobNotFoundError as NotFoundError
from ._errors import JobNotFoundError as OutputExpiredError
from ._errors import MeshUnreachableError as ConnectionError
from ._errors import SerializationError as DeserializationError
from ._errors import UnauthorizedError as AuthError
from ._lacking import not_supported

#: For an `except`.
TimeoutError = (FunctionTimeoutError, WaitTimeoutError)

__all__ = [
    "AuthError",
    "ConnectionError",
    "DeserializationError",
    "Error",
    "FunctionTimeoutError",
    "InvalidError",
    "NotFoundError",
    "OutputExpiredError",
    "RemoteError",
    "ResourceExhaustedError",
    "SerializationError",
    "TimeoutError",
]


def __getattr__(name: str) -> object:
    if name.startswith("_"):
        raise AttributeError(name)
    raise not_supported(f"exception.{name}", "Catch exception.Error, the base of all errors that burla-node raises.")
