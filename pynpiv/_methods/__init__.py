"""The estimators, one to a folder. They never import each other."""
