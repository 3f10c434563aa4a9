"""What the package needs of the machine: caches, files, progress, seeds and workers."""
