#!/bin/sh
# sh client.sh URL: the value and gradient of a served donut, or of its surrogate.
set -e
point='"name": "donut", "input": [[2, 2]]'
curl -sS --fail-with-body -w '\n' "$1/Evaluate" -d "{$point}"
curl -sS --fail-with-body -w '\n' "$1/Gradient" -d "{$point, \"outWrt\": 0, \"inWrt\": 0, \"sens\": [1]}"
