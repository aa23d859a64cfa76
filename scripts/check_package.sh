#!/usr/bin/env bash
# Install the built wheel, then the git checkout, into a clean environment elsewhere, and run the demo from each.
set -euo pipefail
project=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

.venv/bin/python -m build --outdir "$work/dist" . >"$work/build.log" 2>&1 || { cat "$work/build.log"; exit 1; }
cd "$work"
"${PYTHON:-python3}" -m venv env
env/bin/pip install -q -c "$project/constraints.txt" dist/*.whl
env/bin/vampnet demo --out from-wheel
env/bin/pip uninstall -q -y vampnet-plugin
env/bin/pip install -q --no-deps "git+file://$project"
env/bin/vampnet demo --out from-git
test -s from-wheel/report.html -a -s from-git/report.html
