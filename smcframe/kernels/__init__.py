"""Compiled loops that know nothing of models: random numbers, exp and log, weights, resampling and quantiles.

A function named `emit_...` writes LLVM instructions by means of `ir`, so that both these kernels and a model's machine
code are made from it. `jit` compiles a kernel, `cache` keeps it on disk, and `lazy` imports one at its first use.
"""
