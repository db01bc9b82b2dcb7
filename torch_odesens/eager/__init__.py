"""The eager executor: explicit steps that call func itself, on tensors that autograd follows."""
