"""What is TRACE's own in the dealer's tools. The spool, the outbox and the link are shared."""
