"""E-mail feedback: the outbox's notices, put into words and handed to the site's SMTP server.

It may use `net`, `engine` and the layers below them.
"""
