"""What an operator sees of a site: one snapshot, shown as metrics and by `status`."""
