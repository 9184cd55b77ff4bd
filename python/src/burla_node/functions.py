"""The names that `modal.functions` has."""

from ._app.call import FunctionCall
from ._app.function import Function

gather = FunctionCall.gather

__all__ = ["Function", "FunctionCall", "gather"]
