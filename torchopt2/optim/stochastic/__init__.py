"""The step on minibatches: a preconditioner, momentum, and a rate for each block of parameters."""
