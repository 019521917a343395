"""How kernels are compiled and cached. No other room imports numba or llvmlite.

compiler       the decorators with their options, and operations on bits
step_compiler  compiling a kernel's steps only as far as their callers need
lanes          arithmetic on rows, as vector instructions
references     passing a named tuple by its address
code_cache     keeping compiled code on disk
sources        which source a module's compiled code depends on
"""
