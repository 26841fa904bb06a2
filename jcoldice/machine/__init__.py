"""The process and its machine: devices, cores, memory and the cache of compiled programs."""
