"""What the portal asks of the store. Each function runs in a worker, on its connection."""
