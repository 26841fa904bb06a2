"""The loop on the host, between whose steps a sheet may grow and be cut anew."""
