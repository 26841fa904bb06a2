"""The time step and whole runs, as pure functions of pytrees. Start reading at step.py."""
