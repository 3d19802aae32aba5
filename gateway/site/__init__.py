"""A site: the folder that holds one gateway's settings, certificates and store."""
