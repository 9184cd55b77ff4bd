"""Summarises documents from the web, as main.ts does. Only the nodes install PyTorch, and only they load the model.

burla-node run main.py::start --urls urls.txt    # prints an id, and exits
burla-node run main.py::collect --job ID         # later, on any machine
"""

from __future__ import annotations

import codecs
import hashlib
import re
import sys
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import burla_node as modal

DEFAULT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
DOWNLOADS_AT_ONCE = 2
EXCERPT_WORDS = 200
BATCH_SIZE = 4

app = modal.App("summarise")
pages = modal.Volume.from_name("summarise-python", create_if_missing=True)
with_torch = modal.Image.debian_slim().uv_pip_install("torch", "transformers")


@dataclass
class Summary:
    url: str
    excerpt: str
    text: str
    tokens: int
    seconds: float


@dataclass
class Plan:
    """What the driver returns. The batches are jobs of their own, and outlive it."""

    model: str
    batches: list[modal.FunctionCall[list[Summary]]]
    #: By URL, why it could not be downloaded.
    failures: dict[str, str]


def decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def one_line(text: str) -> str:
    """A page's text must not steer the terminal."""
    return "".join(one if one.isprintable() else " " for one in text)[:500]


@app.function(cpu=0.1, retries=modal.Retries(max_retries=3, initial_delay=0.5), volumes={"/pages": pages})
def excerpt_of(url: str, pause_seconds: float) -> str:
    """The first words of a page, without its markup. A download takes at least the pause, which limits their rate."""
    cached = Path("/pages", hashlib.sha256(url.encode()).hexdigest())
    if not cached.exists():
        due = time.monotonic() + pause_seconds
        try:
            with urllib.request.urlopen(url, timeout=30) as response:
                cached.write_bytes(response.read())
        finally:
            time.sleep(max(0, due - time.monotonic()))
    text = re.sub(r"(?is)<(script|style)\b.*?</\1>|<[a-z/!][^>]*>", " ", decode(cached.read_bytes()))
    return " ".join(text.split()[:EXCERPT_WORDS])


@app.cls(image=with_torch, scaledown_window=30)
class Summariser:
    model: str = modal.parameter(default=DEFAULT_MODEL)

    @modal.enter()
    def load(self) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer

        self.tokenizer = AutoTokenizer.from_pretrained(self.model)
        self.network = AutoModelForCausalLM.from_pretrained(self.model, dtype="float32")

    @modal.method()
    def summarise(self, excerpts: list[tuple[str, str]]) -> list[Summary]:
        summaries = []
        for url, excerpt in excerpts:
            started = time.perf_counter()
            chat = [{"role": "user", "content": f"Summarise this in one sentence:\n\n{excerpt}"}]
            prompt = self.tokenizer.apply_chat_template(
                chat, add_generation_prompt=True, return_dict=True, return_tensors="pt"
            )
            [whole] = self.network.generate(**prompt, max_new_tokens=48, do_sample=False)
            tokens = whole[prompt["input_ids"].shape[1] :]
            text = self.tokenizer.decode(tokens, skip_special_tokens=True)
            summaries.append(Summary(url, excerpt, text, len(tokens), time.perf_counter() - started))
        return summaries


@app.function(cpu=0.1)
def drive(urls: list[str], rate: float, model: str) -> Plan:
    excerpt_of.update_autoscaler(max_containers=DOWNLOADS_AT_ONCE)
    outcomes = excerpt_of.map(urls, kwargs={"pause_seconds": DOWNLOADS_AT_ONCE / rate}, return_exceptions=True)
    by_url = dict(zip(urls, outcomes))
    excerpts = [(url, outcome) for url, outcome in by_url.items() if isinstance(outcome, str)]
    summariser = Summariser(model=model)
    batches = [summariser.summarise.spawn(excerpts[at : at + BATCH_SIZE]) for at in range(0, len(excerpts), BATCH_SIZE)]
    return Plan(
        model, batches, {url: str(outcome) for url, outcome in by_url.items() if isinstance(outcome, Exception)}
    )


@app.local_entrypoint()
def start(urls: Path, model: str = DEFAULT_MODEL, rate: float = 4, wait: bool = False) -> None:
    """Spawns the work for a file with one URL on each line. `rate` is in downloads a second."""
    if not urls.is_file() or rate <= 0:
        sys.exit("--urls must be a file, and --rate above 0.")
    lines = [line.strip() for line in decode(urls.read_bytes()).splitlines()]
    for number, line in enumerate(lines, 1):
        if line and not re.fullmatch(r"(?i)https?://\S+", line):
            sys.exit(f"Line {number} of {urls} is no URL: {one_line(line)}")
    job = drive.spawn([line for line in dict.fromkeys(lines) if line], rate, model).object_id
    if wait:
        collect(job)
    else:
        print(job)


@app.local_entrypoint()
def collect(job: str, check: bool = False) -> None:
    """Prints the summaries. With --check, one worker then makes them all again in a row, and they are compared."""
    plan: Plan = modal.FunctionCall.from_id(job).get()
    summaries = [one for batch in modal.FunctionCall.gather(*plan.batches) for one in batch]
    for summary in summaries:
        print(f"{one_line(summary.url)}\n  {one_line(summary.text)}")
    if summaries:
        tokens, seconds = sum(one.tokens for one in summaries), sum(one.seconds for one in summaries)
        print(
            f"\n{tokens} tokens in {seconds:.1f} s of the workers' time: {tokens / seconds:.1f} tokens/s for a worker."
        )
    if check:
        again = Summariser(model=plan.model).summarise.remote([(one.url, one.excerpt) for one in summaries])
        assert [one.text for one in again] == [one.text for one in summaries]
        print("A serial run gives the same summaries.", file=sys.stderr)
    for url, reason in plan.failures.items():
        print(f"{one_line(url)} could not be downloaded: {one_line(reason)}", file=sys.stderr)
    if plan.failures:
        sys.exit(1)
