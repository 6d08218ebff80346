#!/bin/bash
# One node for each site, all writing to one store:
#
#   SITES="KARX KDMX KDVN KMPX" sbatch --array=0-3 cluster/run.sbatch ifloods -o ifloods.zarr
#
# Without --array, one node does all sites. The arguments go to `dpqc run`, which must be on the
# PATH. If the time runs out, submit the same line again.
#SBATCH --job-name=dpqc
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

if [[ -n "${SLURM_ARRAY_TASK_ID:-}" ]]; then
    read -r -a sites <<<"${SITES:?list the sites in SITES}"
    set -- "$@" --site "${sites[SLURM_ARRAY_TASK_ID]:?SITES has fewer sites than the array has tasks}"
fi
# exec, so that the warning signal reaches dpqc, which then stops in good order.
exec dpqc run "$@"
