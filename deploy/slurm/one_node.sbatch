#!/usr/bin/env bash
# Run a bartsobol command on the cores of one node. This opens no port.
#
#     sbatch --cpus-per-task 32 one_node.sbatch analyze posterior.zarr -o result.zarr
#
# Submit it with bartsobol on PATH. A job that is requeued, or submitted again, carries on.
#
#SBATCH --job-name=bartsobol
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --output=bartsobol-%j.out
set -euo pipefail

# numba's cache takes no lock, so keep it off the shared disk.
export NUMBA_CACHE_DIR="${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"
export DASK_NUM_WORKERS="$SLURM_CPUS_PER_TASK"

exec bartsobol "$@"
