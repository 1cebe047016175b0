"""What survives a restart: journal, offsets, fitted models, published values, outbox."""
