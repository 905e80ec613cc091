"""The published method's Laplacian and tree."""
