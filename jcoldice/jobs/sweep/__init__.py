"""Many runs from one run file that lists several values for some keys. Each member is an ordinary job."""
