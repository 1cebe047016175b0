"""What moves: messages, files, Kafka, the engine, the daemon, refits and replay."""
