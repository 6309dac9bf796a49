"""From the flags to what `study` takes: the files, the graph, the objective and the method."""
