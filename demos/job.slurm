#!/bin/bash
# One case on several nodes:
#
#   sbatch demos/job.slurm CASE.toml
#   sbatch demos/job.slurm crush CASE.toml --out results/pad
#
# Before the time runs out, the run writes a checkpoint and the job goes back into the queue.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning is not SIGTERM, which scancel sends too. It comes five minutes before the end.
#SBATCH --signal=B:USR1@300

most_restarts=20
export PATH="${VME_ENV:-$SLURM_SUBMIT_DIR/.conda}/bin:$PATH"
[[ -f $1 ]] && set -- run "$@"

mpirun -n "$SLURM_NTASKS" vme "$@" --resume &
job=$!
trap 'late=yes; kill -TERM $job' USR1
trap 'kill -TERM $job' TERM
# A signal ends `wait` early, while the run is still writing its checkpoint.
while wait $job; status=$?; kill -0 $job 2> /dev/null; do :; done

if [[ $late && $status -ne 0 && ${SLURM_RESTART_COUNT:-0} -lt $most_restarts ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
