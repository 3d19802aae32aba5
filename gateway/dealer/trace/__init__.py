"""What is TRACE's own in the dealer's tools. The spool, the outbox and the link are shared.

It may use the spool and its entries, `reporting`, and the layers below that.
"""
