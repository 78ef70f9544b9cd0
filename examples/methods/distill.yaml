# The original model teaches the compressed one.
model: ../tiny-qwen3-moe
output: ../out/distill
calibration:
  data: [../data/prose.jsonl, ../data/code.jsonl, ../data/math.jsonl, ../data/drills.jsonl]
  samples: 96
steps:
  - auto: { remove: 0.5 }
  - finetune: { objective: distill }
