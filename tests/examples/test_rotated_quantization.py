"""On a tiny model with random weights, and once on the real one."""

import json
import re
import sys
from argparse import Namespace

import pytest
import torch

import rotated_quantization as example
from support import language
from tests.support.helpers import close, orthogonality, scalars

pytestmark = pytest.mark.slow


@pytest.fixture
def tiny(tmp_path):
    """Its folder. As in a trained model, a few channels are huge."""
    transformers, tokenizers = map(pytest.importorskip, ("transformers", "tokenizers"))
    sizes = {"n_embd": 24, "n_head": 3, "n_layer": 2, "n_positions": 16, "vocab_size": 27}
    model = transformers.GPT2LMHeadModel(
        transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.2)
    )
    with torch.no_grad():
        model.transformer.wpe.weight[:, 0] += 5
        for block in model.transformer.h:
            block.ln_1.bias.normal_(0, 0.1)
            block.ln_2.weight.uniform_(1, 3)[0] = 0
    model.save_pretrained(tmp_path / "tiny")
    letters = {letter: i for i, letter in enumerate(" abcdefghijklmnopqrstuvwxyz")}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(letters, []))
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(
        tmp_path / "tiny"
    )
    return tmp_path / "tiny"


def divergences(output):
    return {
        name: float(kl) for name, kl in re.findall(r"^(\w+) .* divergence (\S+),", output, re.M)
    }


def change_without_rounding(output):
    return float(re.search(r"at most (\S+)", output)[1])


def test_learnt_rotations_beat_random_ones_and_are_saved(run, tiny, tmp_path):
    output = run(example, "--model", tiny)
    found = divergences(output)
    assert found["full"] == 0 < found["learnt"] < 0.9 * found["random"] < 0.9 * found["no"]
    assert change_without_rounding(output) < 1e-4
    assert {"loss", "group0/step_angle"} <= scalars(tmp_path).keys()
    saved = torch.load(tmp_path / "rotations.pt", weights_only=True)
    shapes = {"shared": (24, 24), "heads": (2, 8, 8), "hidden": (32, 32)}
    assert {name: matrices.shape for name, matrices in saved.items()} == shapes
    assert max(map(orthogonality, saved.values())) < 1e-5


def test_folding_the_norms_changes_no_output(tiny):
    model = language._model(str(tiny))
    tokens = torch.randint(27, (2, 16))
    before = model(tokens).logits
    example.fold_norms(model)
    close(model(tokens).logits, before, 1e-4)
    assert (model.transformer.h[0].ln_2.weight == 1).all()


def test_rounding_leaves_sixteen_levels_and_passes_the_gradient():
    x = torch.linspace(-1, 2, 100).repeat(2, 1).mul(torch.tensor([[1], [0]])).requires_grad_()
    found = example.rounded(x)
    close(found[0].mul(1e4).round().unique() / 1e4, torch.linspace(-1, 2, 16), 1e-4)
    found.sum().backward()
    close(x.grad[0, 1:-1], torch.ones(98), 1e-6)
    assert not found[1].any()


def test_the_end_of_a_text_is_held_out(tiny, tmp_path):
    (tmp_path / "text").write_text("ab" * 24 + "z" * 20)
    job = language.load(Namespace(model=tiny, text=tmp_path / "text", sequences=64))
    assert job.training.tolist() == [[1, 2] * 8] * 3 and job.held_out.tolist() == [[26] * 16]


def refusal(*arguments):
    with pytest.raises(SystemExit) as caught:
        example.main([*map(str, arguments)])
    assert "\n" not in caught.value.code
    return caught.value.code


@pytest.mark.parametrize("token", [50256, None])
def test_a_model_that_cannot_be_sampled_is_one_line(tiny, token):
    config = tiny / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"bos_token_id": token}))
    assert "no bos_token_id" in refusal("--model", tiny)


def test_a_missing_or_foreign_tokenizer_is_one_line(tiny, tmp_path):
    (text := tmp_path / "text").write_text("abc" * 20)
    tokenizer = tiny / "tokenizer.json"
    tokenizer.write_text(tokenizer.read_text().replace('"a": 1,', '"a": 99,'))
    assert "tokens that the model does not have" in refusal("--model", tiny, "--text", text)
    for path in tiny.glob("tokenizer*"):
        path.unlink()
    assert "has no tokenizer" in refusal("--model", tiny, "--text", text)


def test_each_failure_is_one_line(tiny, tmp_path, monkeypatch):
    text = tmp_path / "text"
    assert "cannot be read" in refusal("--model", tiny, "--text", text)
    text.write_bytes(b"\xff\xfea\0")
    assert "UTF-8" in refusal("--model", tiny, "--text", text)
    text.write_text("short")
    assert "5 tokens, and at least 32" in refusal("--model", tiny, "--text", text)
    (tiny / "model.safetensors").write_bytes(b"cut short")
    assert "cannot be loaded" in refusal("--model", tiny)
    assert "cannot be loaded" in refusal("--model", tmp_path)
    (tiny / "config.json").write_text('{"model_type": "llama"}')
    assert "is a llama model" in refusal("--model", tiny)
    monkeypatch.setitem(sys.modules, "transformers", None)
    assert "pip install transformers" in refusal()


def test_on_distilgpt2(run):
    pytest.importorskip("transformers")
    output = run(example, "--steps", 15, "--sequences", 16)
    found = divergences(output)
    assert found["learnt"] < 0.8 * found["random"] and found["random"] < found["no"] / 2
    assert change_without_rounding(output) < 1e-2
