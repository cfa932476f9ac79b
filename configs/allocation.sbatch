#!/bin/bash
# Runs a configuration in one allocation, and goes back into the queue until it is done:
#   sbatch configs/allocation.sbatch configs/allocation.yaml
# Activate bigdiffuse's Python environment first.
#SBATCH --job-name=smooth
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=72G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append

# The warning comes to this shell, which passes it on only if the run is in the background.
bigdiffuse run "$@" &
run=$!
trap 'kill -USR1 "$run"; warned=yes' USR1

# A signal ends `wait` early, so wait again for the run's own status.
warned=yes
while [ "$warned" ]; do
    warned=
    wait "$run"
    status=$?
done

# 75: stopped early, and the same command continues.
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
