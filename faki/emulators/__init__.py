"""Emulators: cheap surrogates of the model, learnt from its runs, and the inference that runs on them.

`training` ranks the runs in the `store` and reduces their `outputs`, and `emulated_model` fits an `emulator` to them.
`posterior` adds the prior and the likelihood, `exploration` finds the mass, and `sampler` makes the final draws.
"""
