#!/bin/sh
# first-rollout.sh [NODES]
# Waits for that many nodes (up to 1000), then rolls the example patch out. Running it again does no harm.
# It needs KLPFLEET_URL and KLPFLEET_TOKEN.
set -eu
examples=$(dirname "$0")
wanted=${1:-1}

enrolled() {
  klpfleet node list --kernel in-process --limit "$wanted" --json | grep -o '"enrolledAt"' | wc -l
}

tries=0
until [ "$(enrolled)" -ge "$wanted" ]; do
  tries=$((tries + 1))
  if [ "$tries" -gt 120 ]; then
    echo "Fewer than $wanted simulated nodes have enrolled." >&2
    exit 1
  fi
  sleep 1
done

klpfleet patch add "$examples/patch.yaml"
klpfleet policy set example "$examples/policy.yaml"
klpfleet rollout start example-2024.02 --policy example --idempotency-key first-rollout --wait
