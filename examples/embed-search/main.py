"""Searches a folder of texts by meaning, as main.ts does.

It needs sentence-transformers, or for an ONNX model the packages in requirements.txt.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from burla_node import NoCapacityError, remote_parallel_map, volume

#: Gives a row of length 1 for each text.
Embed = Callable[[list[str]], np.ndarray]

PASSAGE_WORDS = 120
SHARD_PASSAGES = 64

# Lazy, so that each worker gets the model and its own shards, and not all the others.
files = volume("embed-search-python", lazy=True)


def store_sentence_transformer(name: str) -> None:
    """The script downloads it, so that nodes need no internet."""
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError as error:
        sys.exit(f"{name} is no folder with an ONNX model, so it needs `pip install sentence-transformers`: {error}")

    with tempfile.TemporaryDirectory() as folder:
        SentenceTransformer(name, device="cpu").save(folder, create_model_card=False)
        files.put(folder, "model")


def store_model(model: str) -> None:
    files.remove("model")
    folder = Path(model)
    has_onnx = (folder / "model.onnx").exists() or (folder / "onnx" / "model.onnx").exists()
    is_saved_transformer = (folder / "modules.json").exists() and not has_onnx
    if is_saved_transformer or not folder.is_dir():
        store_sentence_transformer(model)
        return
    for name in ("model.onnx", "tokenizer.json"):
        found = [path for path in (folder / name, folder / "onnx" / name) if path.exists()]
        if not found:
            sys.exit(f"{folder} has no {name}, nor onnx/{name}.")
        files.put(found[0], f"model/{name}")


@functools.cache
def load_model() -> Embed:
    """Once in each process. A worker has a GPU only if its job asked for one."""
    folder = files.fetch("model")
    if os.path.exists(f"{folder}/model.onnx"):
        return load_onnx(folder)

    from sentence_transformers import SentenceTransformer

    return functools.partial(SentenceTransformer(folder).encode, normalize_embeddings=True)


def load_onnx(folder: str) -> Embed:
    """The mean of a text's token vectors, scaled to length 1."""
    import onnxruntime
    import tokenizers

    tokenizer = tokenizers.Tokenizer.from_file(f"{folder}/tokenizer.json")
    tokenizer.no_padding()
    tokenizer.enable_truncation(256)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    providers = ["CUDAExecutionProvider"] if os.environ.get("CUDA_VISIBLE_DEVICES") else []
    session = onnxruntime.InferenceSession(f"{folder}/model.onnx", options, [*providers, "CPUExecutionProvider"])

    def embed(text: str) -> np.ndarray:
        ids = np.array([tokenizer.encode(text).ids], dtype=np.int64)
        rows = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
        total = session.run(None, {one.name: rows[one.name] for one in session.get_inputs()})[0][0].sum(axis=0)
        return total / np.linalg.norm(total)

    return lambda texts: np.array([embed(text) for text in texts])


def passages_of(path: str | Path) -> list[str]:
    """Whole sentences, up to about PASSAGE_WORDS words."""
    data = Path(path).read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    passages: list[list[str]] = [[]]
    for word in text.split():
        last = passages[-1]
        if len(last) >= 2 * PASSAGE_WORDS or (len(last) >= PASSAGE_WORDS and last[-1][-1] in ".!?"):
            passages.append([])
        passages[-1].append(word)
    return [" ".join(words) for words in passages if words]


def prepare(number: int, document: str) -> list[str]:
    """Returns the names of the document's shards."""
    passages = passages_of(files.fetch(f"documents/{document}"))
    shards = {f"{number}-{at}": passages[at : at + SHARD_PASSAGES] for at in range(0, len(passages), SHARD_PASSAGES)}
    for shard, texts in shards.items():
        Path(files.path(f"index/{shard}.json")).write_text(json.dumps([[document, text] for text in texts]))
    return list(shards)


def embed_shard(shard: str) -> None:
    passages = json.loads(Path(files.fetch(f"index/{shard}.json")).read_text())
    np.save(files.path(f"index/{shard}.npy"), load_model()([text for _, text in passages]))


def build_index(documents: list[str]) -> tuple[list[list[str]], np.ndarray]:
    """Each passage with its document, and their vectors."""
    files.remove("index")
    shards = [shard for some in remote_parallel_map(prepare, list(enumerate(documents))) for shard in some]
    if not shards:
        sys.exit("There is no text in any .txt or .md file of that folder.")
    try:
        remote_parallel_map(embed_shard, shards, func_gpu=1)
    except NoCapacityError:
        remote_parallel_map(embed_shard, shards)
    index = Path(files.fetch("index"))
    passages = [passage for shard in shards for passage in json.loads((index / f"{shard}.json").read_text())]
    return passages, np.concatenate([np.load(index / f"{shard}.npy") for shard in shards])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("queries", nargs="+")
    parser.add_argument(
        "--model",
        required=True,
        help="a name such as sentence-transformers/all-MiniLM-L6-v2, "
        "or a folder with tokenizer.json and [onnx/]model.onnx",
    )
    parser.add_argument("--top", type=int, default=3)
    parser.add_argument("--check", action="store_true", help="compare with a serial run")
    args = parser.parse_args()

    store_model(args.model)
    files.put(args.folder, "documents")
    stored = [one.name.removeprefix("documents/") for one in files.list("documents")]
    documents = [name for name in stored if name.lower().endswith((".txt", ".md")) and (args.folder / name).exists()]
    started = time.monotonic()
    passages, vectors = build_index(documents)
    print(f"Embedded {len(passages)} passages, in {time.monotonic() - started:.1f} s.", file=sys.stderr)

    embed = load_model()
    for query in args.queries:
        scores = vectors @ embed([query])[0]
        print(f"\n{query}")
        for at in np.argsort(-scores)[: args.top]:
            shown = ": ".join(passages[at])[:130]
            print(f"  {scores[at]:.3f}  {''.join(filter(str.isprintable, shown))}")

    if args.check:
        started = time.monotonic()
        serial = embed([text for name in documents for text in passages_of(args.folder / name)])
        np.testing.assert_allclose(vectors, serial, atol=1e-4)
        print(f"\nA serial run gives the same vectors, and took {time.monotonic() - started:.1f} s.", file=sys.stderr)


if __name__ == "__main__":
    main()
