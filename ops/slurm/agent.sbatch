#!/bin/sh
# Lends nodes to a standing coordinator until the job's time is up. For one run, `relux run --launch slurm:N` is enough.
#
#   sbatch --array=1-8 ops/slurm/agent.sbatch ci.example.org ~/agent.token
#
#SBATCH --job-name=relux-agent
#SBATCH --cpus-per-task=4
#SBATCH --time=8:00:00
# The agent alone gets SIGTERM six minutes before the end, and drains.
#SBATCH --signal=B:TERM@360
set -eu
coordinator=${1:?the first argument is the coordinator} token=${2:?the second argument is the token file}

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
relux agent --coordinator "$coordinator" --token-file "$token" --state "$state" \
  --name "slurm-$SLURM_JOB_ID" --slots "${SLURM_CPUS_PER_TASK:-1}" &
agent=$!
trap 'kill -TERM "$agent"' TERM
# A signal cuts the first wait short.
wait "$agent" || wait "$agent"
