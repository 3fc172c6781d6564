"""Input views: what a network is given in place of the recorded signal."""
