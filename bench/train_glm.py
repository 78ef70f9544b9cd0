"""Trains a small GLM: grouped sigmoid routing with a selection bias, a shared expert and a dense first layer.

usage: train_glm.py DATA_FOLDER OUTPUT [--steps N]
DATA_FOLDER holds one .jsonl file for each domain, such as examples/data.
"""

import argparse
import json
import pathlib
import random

import torch
from transformers import AutoTokenizer, Glm4MoeConfig, Glm4MoeForCausalLM

DEMO_MODEL = pathlib.Path(__file__).parent.parent / "examples/tiny-qwen3-moe"
BATCH, LENGTH, LEARNING_RATE, WARMUP = 8, 256, 2e-3, 40
BIAS_RATE = 3e-3
# Rows of 256 are the least that K-quants take.
SHAPE = dict(hidden_size=256, head_dim=64, moe_intermediate_size=256, num_hidden_layers=3, n_routed_experts=16)
# Without BF16 instructions, PyTorch's BF16 products are many times slower than F32 ones.
HAS_BF16 = torch.ops.mkldnn._is_mkldnn_bf16_supported()


def rows_of(folder, tokenizer):
    for path in sorted(pathlib.Path(folder).glob("*.jsonl")):
        for row in map(json.loads, path.open()):
            text = row.get("text") or tokenizer.apply_chat_template(row["messages"], tokenize=False)
            yield tokenizer(text).input_ids


def batches_of(rows):
    while True:
        random.shuffle(rows)
        stream = torch.tensor([token for row in rows for token in row])
        sequences = stream[: len(stream) // LENGTH * LENGTH].view(-1, LENGTH)
        yield from sequences[torch.randperm(len(sequences))].split(BATCH)


def balance(router, _, output):
    """Balancing without an auxiliary loss: a busy expert's selection bias falls, and an idle one's rises."""
    router.load = torch.bincount(output[2].flatten(), minlength=router.num_experts).float()
    router.e_score_correction_bias += BIAS_RATE * torch.sign(router.load.mean() - router.load)


parser = argparse.ArgumentParser()
parser.add_argument("data")
parser.add_argument("output")
parser.add_argument("--steps", type=int, default=700)
args = parser.parse_args()

random.seed(0)
torch.manual_seed(0)
tokenizer = AutoTokenizer.from_pretrained(DEMO_MODEL)
config = Glm4MoeConfig(
    **SHAPE, vocab_size=2048, max_position_embeddings=LENGTH, intermediate_size=2 * SHAPE["hidden_size"],
    num_attention_heads=4, num_key_value_heads=2, use_qk_norm=True, first_k_dense_replace=1, n_shared_experts=1,
    n_group=4, topk_group=2, num_experts_per_tok=4, routed_scaling_factor=2.5, eos_token_id=2, pad_token_id=0,
    num_nextn_predict_layers=0, experts_implementation="grouped_mm",
)  # fmt: skip
model = Glm4MoeForCausalLM(config)
routers = [layer.mlp.gate for layer in model.model.layers[1:]]
for router in routers:
    router.register_forward_hook(balance)
optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, betas=(0.9, 0.95), weight_decay=0.1, fused=True)
schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / WARMUP, 1 - step / args.steps))

for step, ids in zip(range(1, args.steps + 1), batches_of(list(rows_of(args.data, tokenizer)))):
    with torch.autocast("cpu", torch.bfloat16, enabled=HAS_BF16):
        loss = model(input_ids=ids, labels=ids).loss
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
    optimizer.step()
    optimizer.zero_grad()
    schedule.step()
    if step % 20 == 0:
        busiest = max(router.load.max() / router.load.mean() for router in routers)
        print(f"step {step}: loss {loss.item():.3f}, busiest expert at {busiest:.2f} of the mean", flush=True)

biases = [router.e_score_correction_bias.clone() for router in routers]
model.bfloat16()
for router, bias in zip(routers, biases):
    router.e_score_correction_bias = bias  # F32, as published
model.save_pretrained(args.output)
tokenizer.save_pretrained(args.output)
