"""The parts of ARMS and of the Gibbs sampler."""
