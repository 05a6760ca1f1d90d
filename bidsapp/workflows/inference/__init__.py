"""A matrix in; maps, clusters and tables out."""
