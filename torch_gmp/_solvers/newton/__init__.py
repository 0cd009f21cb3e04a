"""Newton steps that finish a problem of moderate size, once they look cheaper than more iterations."""
