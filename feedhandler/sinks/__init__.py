"""Other systems that `rtrs-feed publish` keeps equal to a store: PostgreSQL and NATS JetStream."""
