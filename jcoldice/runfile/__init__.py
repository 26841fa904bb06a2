"""From the text of a run file to the objects that it stands for."""
