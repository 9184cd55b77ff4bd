import io
import json

from hypothesis import given, settings
from hypothesis import strategies as st
from lab import ROOT

from burla_node import _cbor, _frames
from burla_node._worker.trees import tree_of, value_of_tree

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
leaves = st.booleans() | st.integers(-(2**32), 2**32 - 1) | st.floats(allow_nan=False) | st.text() | st.binary()
values = st.recursive(
    leaves, lambda inner: st.lists(inner | st.none()) | st.dictionaries(st.text(), inner), max_leaves=30
)


@seeded
@given(values)
def test_cbor_comes_back_as_it_was(value):
    assert repr(_cbor.loads(_cbor.dumps(value))) == repr(value)


@seeded
@given(st.lists(st.tuples(st.text(), st.binary())), st.integers(0, 200))
def test_a_stream_that_is_cut_gives_only_whole_messages(messages, missing):
    data = b"".join(_frames.encode({"type": kind}, payload) for kind, payload in messages)
    read = [(one["type"], one["payload"]) for one in _frames.read(io.BytesIO(data[: max(0, len(data) - missing)]))]
    assert read == messages[: len(read)]
    assert (len(read) == len(messages)) == (missing == 0 or not messages)


def test_the_frames_of_the_spec_can_be_read():
    for frame in json.loads((ROOT / "spec/vectors/wire.json").read_text())["frames"]:
        [message] = _frames.read(io.BytesIO(bytes.fromhex(frame["bytes"])))
        assert {name: message[name] for name in frame["message"]} == frame["message"]


json_values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**53), 2**53)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=30,
)


@seeded
@given(json_values)
def test_json_comes_back_from_its_tree(value):
    assert value_of_tree(_cbor.loads(_cbor.dumps(tree_of(value)))) == value
