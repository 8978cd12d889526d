"""Bags and the platforms that hold them: read, register, audit."""
