#!/usr/bin/env bash
# One run on 64 MPI ranks. Submit it again to go on from the last checkpoint.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=12:00:00
#SBATCH --signal=USR2@600

# For GPUs, replace the two lines on tasks with --ntasks-per-node=4 --gpus-per-node=4. Every task then sees all the GPUs
# of its node, as NCCL needs, and takes one of them. Let jax.distributed join the tasks in place of MPI:
# export JAX_COORDINATOR_ADDRESS="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1):29500"

# With Open MPI's mpirun in place of srun, signal this script with --signal=B:USR2@600, and let mpirun take its place:
# exec mpirun jcoldice run examples/paper/sine_waves_full.toml --resume

srun --cpu-bind=cores jcoldice run examples/paper/sine_waves_full.toml --resume --set run.max_seconds=42000
