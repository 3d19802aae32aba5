"""The broker bridge: an account's queues through the site's own Mosquitto.

A broker acknowledges first and saves later, so nothing that it says means "on disk". The bridge
therefore acknowledges a report only after our commit, consumes a reply only once the broker has
taken it for a subscriber, and tells the dealer of each commit on a topic of receipts.

Each account has a connection and a session of its own. On a shared one, the reports that a full
reply queue or a slow password check holds back would fill the window and stop every other account.

It may use the rest of `queue`, and what that may use.
"""
