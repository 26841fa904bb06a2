"""The library's loops on the host, where arrays can grow: `simulate` and `fit`."""
