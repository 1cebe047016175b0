"""Kafka: topics, input, output, and the clients of `replay` and `subscribe`."""
