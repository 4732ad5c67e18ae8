#!/bin/bash
# Hosts the scheduler and the client. Submit it from this folder, with xdineof's environment active:
#   sbatch submit.sbatch ../recipes/historical.toml --jobs 4 --memory 64GB
#SBATCH --job-name=xdineof
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=05:00:00
#SBATCH --dependency=singleton
#SBATCH --requeue
set -euo pipefail

# The workers' jobs would inherit this job's size, which conflicts with their own.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK
exec python run_recipe.py "$@"
