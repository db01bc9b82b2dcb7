"""The solve as torch sees it: autograd Functions whose derivatives are the same Functions one order up."""
