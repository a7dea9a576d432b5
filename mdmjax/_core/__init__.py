"""The way through a solve: canonicalize, search, certify, differentiate, report."""
