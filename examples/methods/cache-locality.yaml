# Teaches the routers to reuse a row's experts, so that an offloading runtime reads fewer. The size stays.
model: ../tiny-qwen3-moe
output: ../out/cache-locality
calibration:
  data: [../data/prose.jsonl, ../data/code.jsonl, ../data/math.jsonl, ../data/drills.jsonl]
  samples: 96
steps:
  - finetune: { objective: cache-locality }
eval:
  cache: { capacity: 8, policy: lfu }
