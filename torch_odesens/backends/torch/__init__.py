"""The torch engine: programs run as torch operations, on any device and in the state's own precision."""
