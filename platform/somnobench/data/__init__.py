"""From a lab's files to prepared datasets."""
