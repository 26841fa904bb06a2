"""The host's side of a run: settings, growing capacity, output and restart."""
