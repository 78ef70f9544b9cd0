"""The cache-locality training in PyTorch F32: routers in full, LoRA on the experts, and only the routed tokens.

    baseline_finetune.py MODEL ROWS STEPS BATCH SEQ_LEN
"""

import json
import resource
import sys
import time

import torch
from transformers import AutoModelForCausalLM

RANK, GAMMA, MARGIN = 16, 0.9, 0.1


class TunedBlock(torch.nn.Module):
    def __init__(self, block: torch.nn.Module, top_k: int):
        super().__init__()
        self.frozen = [block.gate.weight, block.experts.gate_up_proj, block.experts.down_proj]
        experts, hidden, width = self.frozen[2].shape
        self.router, self.top_k, self.tuned = torch.nn.Parameter(self.frozen[0].clone()), top_k, True
        sides = [(width, hidden), (width, hidden), (hidden, width)] * experts
        self.first = torch.nn.ParameterList(torch.randn(RANK, inputs) / inputs**0.5 for _, inputs in sides)
        self.second = torch.nn.ParameterList(torch.zeros(outputs, RANK) for outputs, _ in sides)

    def change(self, x: torch.Tensor, matrix: int) -> torch.Tensor | int:
        return x @ self.first[matrix].T @ self.second[matrix].T if self.tuned else 0

    def forward(self, hidden: torch.Tensor) -> torch.Tensor:
        x = hidden.flatten(0, 1)
        self.p = (x @ (self.router if self.tuned else self.frozen[0]).T).softmax(1)
        gates, self.chosen = self.p.topk(self.top_k)
        order = self.chosen.flatten().argsort()
        rows, outputs = order // self.top_k, []
        for expert, own in enumerate(x[rows].split(self.chosen.flatten().bincount().tolist())):
            gate, up = (own @ self.frozen[1][expert].T).chunk(2, dim=1)
            neurons = torch.nn.functional.silu(gate + self.change(own, 3 * expert)) * (up + self.change(own, 3 * expert + 1))
            outputs.append(neurons @ self.frozen[2][expert].T + self.change(neurons, 3 * expert + 2))
        weighted = torch.cat(outputs) * (gates / gates.sum(1, keepdim=True)).flatten()[order, None]
        return torch.zeros_like(x).index_add(0, rows, weighted).view_as(hidden)


def router_loss(block: TunedBlock, base: torch.Tensor, length: int) -> torch.Tensor:
    p, k = block.p, block.top_k
    experts, at = p.shape[1], torch.arange(length)
    requests = (torch.zeros_like(p).scatter(1, block.chosen, 1) + k * (p - p.detach())).view(-1, length, experts)
    decay = (GAMMA ** (at[:, None] - at - 1).clamp(min=0)).tril(-1)
    history = GAMMA ** at[:, None] / 4 + decay @ requests
    cache = (requests * (1 - history * (experts / 4) / history.sum(2, keepdim=True).detach())).sum()
    rank = ((base[:, :, None] > base[:, None]) * (MARGIN - (p[:, :, None] - p[:, None])).relu()).sum()
    return (0.4 / k * cache + 0.32 / experts * rank) / len(p)


def main(folder: str, rows: str, steps: int, batch: int, length: int) -> None:
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).requires_grad_(False)
    for layer in model.model.layers:
        layer.mlp = TunedBlock(layer.mlp, model.config.num_experts_per_tok)
    blocks = [layer.mlp for layer in model.model.layers]
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    optimizer = torch.optim.AdamW(trained, lr=1e-4, fused=True)
    with open(rows) as lines:
        ids = torch.tensor([json.loads(line)["input_ids"] for line in lines]).view(-1, batch, length)

    def run(tokens: torch.Tensor, tuned: bool) -> torch.Tensor:
        for block in blocks:
            block.tuned = tuned
        return model(tokens, labels=tokens, use_cache=False).loss if tuned else model.model(tokens, use_cache=False)

    seconds = []
    for tokens in ids[:steps]:
        start = time.perf_counter()
        with torch.no_grad():
            run(tokens, False)
        bases = [block.p for block in blocks]
        loss = run(tokens, True) + sum(router_loss(block, base, length) for block, base in zip(blocks, bases)) / len(blocks)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(trained, 1)
        optimizer.step()
        optimizer.zero_grad()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    # The first step also pays for touching new memory, so it does not count.
    print(json.dumps({"peak_memory_bytes": peak, "tokens_per_second": batch * length * (steps - 1) / sum(seconds[1:])}))


main(*sys.argv[1:3], *map(int, sys.argv[3:]))
