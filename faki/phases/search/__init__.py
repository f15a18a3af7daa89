"""The search phase: looking on the true model for modes that the samples lack."""
