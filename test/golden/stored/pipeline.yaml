version: 1
model: ../models/mixtral
output: out
seed: 42
device: cpu
memory: 1024MiB
shard_size: 5000MB
mtp: prune
calibration:
  data:
    rows:
      path: ../rows.jsonl
      weight: 1
  samples: all
  pack: false
  mixing: fixed
  rounds: 3
  cache: false
  seq_len: 2048
steps:
  - prune:
      method: reap
      remove: 0.25
  - prune-neurons:
      method: enp
      remove: 0.5
      importance: projection
eval:
  data:
    rows:
      path: ../rows.jsonl
      weight: 1
  generation:
    batch: 16
    policy: lfu
    reuse: true
