"""Arrays of marginals joined from several families."""
