#!/bin/bash
# One case on several nodes: sbatch demos/job.slurm CASE.toml
# If the time runs out, submit the same line again and the run goes on from its checkpoint.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00

export PATH="${VME_ENV:-$SLURM_SUBMIT_DIR/.conda}/bin:$PATH"
mpirun -n "$SLURM_NTASKS" vme run "$1" --resume --wall-time 13800
