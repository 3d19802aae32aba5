"""What every port shares: listening, TLS, logins, and the limits on a connection.

It may use `site` and the layers below that.
"""
