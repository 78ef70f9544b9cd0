"""llm-compressor's REAP, at its best: one batch, one pass, and only the routed tokens.

    baseline_llmcompressor.py MODEL ROWS OUTPUT DTYPE
"""

import contextlib
import json
import resource
import sys

folder, rows, output, dtype = sys.argv[1:]

# Its log goes to stdout, which is for the result.
with contextlib.redirect_stdout(sys.stderr):
    import torch
    from llmcompressor import oneshot
    from llmcompressor.modeling.moe.linearize import load_quantizable_moe
    from llmcompressor.modifiers.pruning import REAPPruningModifier
    from transformers import AutoModelForCausalLM

    # Patching the model would import every image processor, and those need torchvision.
    for name in [name for name in sys.modules if name.startswith("transformers.models") and "image_processing" in name]:
        del sys.modules[name]
    with load_quantizable_moe():
        model = AutoModelForCausalLM.from_pretrained(folder, dtype=getattr(torch, dtype))
    with open(rows) as lines:
        samples = [{"input_ids": torch.tensor(json.loads(line)["input_ids"])} for line in lines]
    oneshot(
        model=model,
        dataset=torch.utils.data.DataLoader(samples, batch_size=len(samples)),
        recipe=REAPPruningModifier(sparsity=0.5),
        moe_calibrate_all_experts=False,
        pipeline="basic",
        output_dir=output,
    )

peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({"peak_memory_bytes": peak}))
