"""Solve hostile instances with every solver, and judge value, certificate and x by exact references."""
