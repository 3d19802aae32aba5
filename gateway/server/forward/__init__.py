"""A site that decides nothing: it spools each account's reports, and sends them upstream.

An account's spool is the only record of its reports and its replies, so nothing has to agree across
two files after a crash. The site's store holds only accounts and the queue's sessions.
"""
