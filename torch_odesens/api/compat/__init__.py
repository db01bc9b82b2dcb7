"""The fronts that follow other libraries: MATLAB and torchdiffeq."""
