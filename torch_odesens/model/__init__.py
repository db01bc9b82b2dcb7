"""A model as graphs, and the programs that the drivers need from it: slopes, guards, jumps and their jets."""
