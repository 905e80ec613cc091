"""Branch regressions and the bottom-up sweep."""
