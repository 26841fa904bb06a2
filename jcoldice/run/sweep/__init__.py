"""Many runs from one run file that lists several values for some keys.

On a CPU each member is an ordinary job (`jobs.py`), and on an accelerator all advance together (`batch.py`).
"""
