"""The force terms. Each owns its state, its limit on the step, its status and the sequence of kicks that it needs."""
