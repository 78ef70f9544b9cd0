# Orders the experts so that each of four devices holds those that the same tokens use. The outputs stay the same.
model: ../tiny-qwen3-moe
output: ../out/place
calibration:
  data: [../data/prose.jsonl, ../data/code.jsonl, ../data/math.jsonl, ../data/drills.jsonl]
  samples: 96
steps:
  - place: { devices: 4 }
