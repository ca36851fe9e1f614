#!/bin/bash
# Lends a Slurm allocation to a Hypha network until its time ends:
#   HYPHA_JOIN=TOKEN sbatch --time 8:00:00 --cpus-per-task 8 --mem 32G --gpus 1 slurm.sh [HOST FLAG...]
#SBATCH --job-name=hypha
#SBATCH --nodes=1
#SBATCH --ntasks=1
# Only this script is told, and early enough for the host to drain: Slurm may be a minute off.
#SBATCH --signal=B:TERM@180
set -eu
: "${HYPHA_JOIN:?set it to a token from: hypha net invite --roles worker --uses 100}"

# Each job is a member of its own, on the node's disk. Two must never share a folder.
state=$(mktemp -d "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/hypha-XXXXXX")
trap 'rm -rf "$state"' EXIT

# The host finds these itself only where the cluster enforces them.
export HYPHA_CPU=${HYPHA_CPU:-${SLURM_CPUS_ON_NODE:-}}
megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * ${SLURM_CPUS_ON_NODE:-0}))}
export HYPHA_MEMORY=${HYPHA_MEMORY:-${megabytes}MiB}
if [[ -z ${SLURM_JOB_GPUS:-} ]]; then
	export HYPHA_GPUS=${HYPHA_GPUS:-none}
fi

hypha host --state "$state" --roles worker "$@" &
host=$!
# A signal cuts the first wait short, and the trap's own waits for the drain.
trap 'trap "" TERM; kill -TERM $host; wait $host; exit' TERM
wait $host
