#!/usr/bin/env bash
#SBATCH --job-name=dask-scalable
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --mem=16G --time=02:00:00
#SBATCH --requeue --signal=B:TERM@120
# Usage: sbatch deploy/slurm.sh JOB.toml, from a folder that all nodes share. See docs/deployment.md.
set -euo pipefail
job=${1:?Give a job file}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Other users of the network could run code on a plain scheduler, so the job gets a certificate of its own.
private=$(mktemp -d "$PWD/.dask-XXXXXX")
trap 'rm -rf "$private"; kill $(jobs -p) 2>/dev/null || true; wait' EXIT
openssl req -x509 -newkey rsa:2048 -nodes -days 7 -subj /CN=dask -keyout "$private/key" -out "$private/cert" 2>/dev/null
tls=(--tls-ca-file "$private/cert" --tls-cert "$private/cert" --tls-key "$private/key")
host=${DASK_HOST:-$(hostname)}
export DASK_SCHEDULER_ADDRESS="tls://$host:${DASK_PORT:-8786}"

dask scheduler --host "$DASK_SCHEDULER_ADDRESS" --dashboard-address 127.0.0.1:0 "${tls[@]}" &
# Since SLURM 22.05, srun does not inherit the CPUs of a task from sbatch.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    dask worker "$DASK_SCHEDULER_ADDRESS" --nthreads "$SLURM_CPUS_PER_TASK" --dashboard-address 127.0.0.1:0 "${tls[@]}" &

export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$private/cert"
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT="$private/cert" DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY="$private/key"
dask-scalable run "$job" &
driver=$!

# Two minutes before the time is up, the job saves its checkpoint and goes back into the queue.
trap 'kill -TERM $driver; wait $driver || { rm -rf "$private"; scontrol requeue "$SLURM_JOB_ID"; }' TERM
wait $driver
