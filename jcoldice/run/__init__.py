"""What a run file means: its settings, its folder, its outputs and its restart."""
