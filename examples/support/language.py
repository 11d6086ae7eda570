"""A language model of GPT-2's kind, and tokens for it. Each failure ends in one clear line."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

LENGTH = 64  # tokens in a sequence
HELD_OUT_SHARE = 0.25


class Job(NamedTuple):
    model: nn.Module
    training: Tensor
    held_out: Tensor


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model", default="distilbert/distilgpt2", help="a name on Hugging Face, or a folder"
    )
    parser.add_argument(
        "--text", type=Path, metavar="FILE", help="in UTF-8. By default, the model's own samples"
    )
    parser.add_argument(
        "--sequences", type=int, default=64, help=f"of {LENGTH} tokens. A quarter is held out"
    )


def load(args: argparse.Namespace) -> Job:
    if args.sequences < 2:
        sys.exit("--sequences must be at least 2")
    text = None if args.text is None else _read(args.text)
    model = _model(args.model)
    length = min(LENGTH, model.config.n_positions)
    if text is None:
        tokens = _samples(model, args.sequences, length)
    else:
        tokens = _tokens(args, text, length)
    if tokens.max() >= model.config.vocab_size:
        sys.exit(f"The tokenizer of {args.model} gives tokens that the model does not have")
    held_out = max(1, round(HELD_OUT_SHARE * len(tokens)))
    return Job(model, tokens[:-held_out], tokens[-held_out:])


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except OSError as error:
        sys.exit(f"{path} cannot be read: {error.strerror}")
    except UnicodeDecodeError:
        sys.exit(f"{path} is not text in UTF-8")


def _pretrained(kind: str, name: str, **options: Any) -> Any:
    try:
        import transformers
    except ImportError:
        sys.exit('This example needs the extra "language", or: pip install transformers')
    try:
        return getattr(transformers, kind).from_pretrained(name, **options)
    except Exception as error:  # the hub, the network and each file format have errors of their own
        reason = str(error).strip().partition("\n")[0]
        sys.exit(f"{name} cannot be loaded. Check the network, or pass --model FOLDER: {reason}")


def _model(name: str) -> nn.Module:
    if (kind := _pretrained("AutoConfig", name).model_type) != "gpt2":
        sys.exit(f"{name} is a {kind} model, and this example knows only the layers of GPT-2")
    return _pretrained("AutoModelForCausalLM", name).float().eval().requires_grad_(False)


def _samples(model: nn.Module, count: int, length: int) -> Tensor:
    if model.config.bos_token_id not in range(model.config.vocab_size):
        sys.exit("The model has no bos_token_id in its vocabulary to sample from. Pass --text FILE")
    start = torch.full((count, 1), model.config.bos_token_id)
    return model.generate(
        start,
        attention_mask=torch.ones_like(start),
        pad_token_id=model.config.bos_token_id,  # never used, as no sample ends early
        min_new_tokens=length - 1,
        max_new_tokens=length - 1,
        do_sample=True,
        top_k=0,
        repetition_penalty=1.3,  # or most samples are blank lines
    )


def _tokens(args: argparse.Namespace, text: str, length: int) -> Tensor:
    """Sequences from all over the text, in its order, so that the held-out ones are its end."""
    tokenizer = _pretrained("AutoTokenizer", args.model)
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes one up
        sys.exit(f"{args.model} has no tokenizer, which --text needs")
    ids = tokenizer(text, verbose=False)["input_ids"]
    count = len(ids) // length
    if count < 2:
        sys.exit(f"{args.text} has {len(ids)} tokens, and at least {2 * length} are needed")
    sequences = torch.tensor(ids[: count * length]).view(count, length)
    return sequences[torch.linspace(0, count - 1, min(count, args.sequences)).round().long()]
