"""Who gets in: listening sockets, passwords, and the bounds on strangers."""
