#!/usr/bin/env bash
# Builds torchsnap on a GPU host without a network, from the wheels of `make gpu-bundle`, and runs
#   report     the checks and timings of `torchsnap info --report`
#   tests      the tests that take a device and need no LAMMPS
#   sanitize   compute-sanitizer on every op, with few atoms
# Usage: bash benchmarks/gpu_host.sh report|tests|sanitize [FOLDER for the logs]
set -euo pipefail

task=${1:-}
case $task in
report | tests | sanitize) ;;
*) echo "usage: $0 report|tests|sanitize [FOLDER]" >&2 && exit 2 ;;
esac
root=$(cd "$(dirname "$0")/.." && pwd)
logs=$(mkdir -p "${2:-$root/build/gpu-logs}" && cd "${2:-$root/build/gpu-logs}" && pwd)
cd "$root"
if [ ! -d build/gpu-bundle ]; then
  echo "build/gpu-bundle is missing; run 'make gpu-bundle' where there is a network" >&2 && exit 2
fi

environment=$root/build/gpu-venv
python=$environment/bin/python
deadline=${SECONDS_ALLOWED:-470} # from the start, so that a command stays under eight minutes

# The environment sees the host's packages, and pip adds those that are missing. The host's own
# Python may be a virtual environment, which --system-site-packages would pass by.
install() {
  "${PYTHON:-python3}" -m venv --without-pip "$environment"
  "${PYTHON:-python3}" -c 'import sys; print(*(p for p in sys.path if p.endswith("-packages")), sep="\n")' \
    >"$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/host.pth"
  local pip=("$python" -m pip install --no-index --find-links build/gpu-bundle)
  "${pip[@]}" "setuptools>=77" ninja pytest pytest-xdist vesin
  TORCHSNAP_CUDA=1 TORCHSNAP_BUILD_DIR=build/gpu "${pip[@]}" --no-build-isolation -e .
}

before_deadline() {
  timeout --kill-after=5 "$((deadline > SECONDS ? deadline - SECONDS : 1))" "$@"
}

report() {
  before_deadline "$python" -m torchsnap info --large --report "$logs/report.txt"
}

tests() {
  before_deadline "$python" -m pytest -v -n auto --maxprocesses 8 --device "${DEVICE:-cuda}" \
    -m "on_device and not lammps" tests/descriptors tests/potentials tests/native/test_ops.py \
    tests/workflows/test_{computes,training_step}.py 2>&1 | tee "$logs/tests.txt"
}

# The tools run side by side. Without torch's cache, each tensor is an allocation with bounds.
sanitize() {
  local tool status=0
  local -A process
  for tool in memcheck racecheck synccheck; do
    PYTORCH_NO_CUDA_MEMORY_CACHING=1 OMP_NUM_THREADS=4 before_deadline compute-sanitizer --tool $tool \
      --target-processes all --error-exitcode 1 --kernel-name kns=torchsnap \
      "$python" -m torchsnap info --check >"$logs/$tool.txt" 2>&1 &
    process[$tool]=$!
  done
  for tool in "${!process[@]}"; do
    wait "${process[$tool]}" && echo "$tool: ok" || { echo "$tool: FAILED with code $?" && status=1; }
    tail -n 4 "$logs/$tool.txt"
  done
  return $status
}

set +e
(set -e && install) >"$logs/build.txt" 2>&1
[ $? = 0 ] || { cat "$logs/build.txt" && exit 1; }
echo "Built in $SECONDS s. The logs are in $logs."
export PATH=$environment/bin:$PATH
$task
