"""From a folder, or a download, to a stored dataset."""
