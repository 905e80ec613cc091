"""The likelihood method: phases, tree search, joint fit and uncertainty."""
