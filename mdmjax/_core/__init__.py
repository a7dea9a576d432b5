"""The way through a solve: pose, condition, search, judge, differentiate."""
