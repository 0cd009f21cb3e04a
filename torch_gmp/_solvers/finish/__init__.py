"""Newton steps and cutting planes, which finish a problem of moderate size if the iterations are slow."""
