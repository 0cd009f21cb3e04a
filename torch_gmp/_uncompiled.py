"""Keeping torch.compile out of code whose Python numbers change at every step, which it would compile anew."""

from torch._compile import _disable_dynamo

# What torch's own optimizers use. As a decorator, torch.compiler.disable would double the time of our import.
uncompiled = _disable_dynamo
