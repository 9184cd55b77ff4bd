"""Every exception of a call arrives, and a tuple that does not fit is explained."""

import asyncio
import builtins
import functools
import math
import operator
import sys
from collections import namedtuple
from dataclasses import dataclass

import pytest

from burla_node import Job, remote_parallel_map
from burla_node._worker.unpacking import explain_unpacking


def test_stop_iteration_arrives_like_any_exception(run, mesh, capsys):
    def first(rows):
        return next(row for row in rows if row > 5)

    async def first_async(rows):
        return next(row for row in rows if row > 5)

    def nested(rows):
        return remote_parallel_map(first, [rows])

    def from_job():
        job = capsys.readouterr().err.split("burla-node: job ")[1].split()[0]
        Job.from_id(job, api_key=mesh.token).get()

    inputs = [[9], [1]]
    ways = [functools.partial(run, function, inputs) for function in (first, first_async, nested)]
    for way in [*ways, functools.partial(run, first, inputs, detach=True), from_job]:
        with pytest.raises(StopIteration) as raised:
            way()
        assert (raised.value.input_index, raised.value.__context__) == (1, None)
        assert "next(row for row in rows" in str(raised.value.__cause__)

    with pytest.raises(RuntimeError, match="input 1 raised StopIteration") as raised:
        list(run(first, inputs, generator=True))
    assert (raised.value.input_index, raised.value.burla_input_index) == (1, 1)
    assert type(raised.value.__cause__) is StopIteration
    assert StopIteration in map(type, run(first, inputs, generator=True, return_exceptions=True))


def test_its_kin_arrive_too(run):
    def throw(error):
        raise error

    errors = [GeneratorExit("a"), KeyboardInterrupt("b"), StopAsyncIteration("c"), asyncio.CancelledError("d")]
    if sys.version_info >= (3, 11):
        errors.append(builtins.BaseExceptionGroup("e", [StopIteration(1), KeyboardInterrupt()]))
    assert list(map(repr, run(throw, errors, return_exceptions=True))) == list(map(repr, errors))
    for error, is_generator in [(errors[0], False), (errors[0], True), (errors[1], True), (errors[-1], False)]:
        with pytest.raises(type(error)) as raised:
            list(run(throw, [error], generator=is_generator))
        assert raised.value.input_index == 0


def test_a_tuple_that_does_not_fit_is_explained(run):
    Row = namedtuple("Row", "width height")

    def timed(function):
        @functools.wraps(function)
        def wrapper(*args):
            return function(*args)

        return wrapper

    @dataclass
    class Model:
        size: int

        def __call__(self, row):
            return row

    async def fetch(row):
        return row

    def inner(a, b):
        return (lambda: None)(a, b)

    misfits = [
        (lambda row: row, Row(2, 3)),
        (lambda row: row, ()),
        (lambda a, b, c: a, (1, 2)),
        (len, (1, 2)),
        (math.log, (1, 2, 3)),
        (operator.itemgetter(0), (1, 2)),
        (functools.partial(lambda row, scale: row, scale=2), (1, 2)),
        (timed(lambda row: row), (1, 2)),
        (Model, (1, 2)),
        (Model(1), (1, 2)),
        (fetch, (1, 2)),
    ]
    others = [
        (inner, (1, 2)),
        (timed(inner), (1, 2)),
        (lambda *args: len(*args), (1, 2)),
        (operator.add, (1, "a")),
        (functools.partial(sorted, key=lambda a, b: a), ([1, 2],)),
        (lambda a, *, scale: a, (1,)),
    ]

    def outcomes(cases):
        """Without a job for each function."""
        for function, arguments in cases:
            try:
                function(*arguments)
            except TypeError as error:
                explain_unpacking(error.with_traceback(error.__traceback__.tb_next), function, arguments, 0)
                yield "a tuple is unpacked" in str(error)

    assert list(outcomes(misfits)) == [True] * len(misfits)
    assert list(outcomes(others)) == [False] * len(others)
    with pytest.raises(TypeError, match=r"(?s)2 were given.*Input 1 is a tuple \(of the class Row\).*\[\(x,\) for"):
        run(timed(lambda row: row), [1, Row(2, 3)])
    with pytest.raises(TypeError, match="called with 2 arguments"):
        run(len, [(1, 2)])
    [error] = run(inner, [(1, 2)], return_exceptions=True)
    assert (type(error), "unpack" in str(error)) == (TypeError, False)
