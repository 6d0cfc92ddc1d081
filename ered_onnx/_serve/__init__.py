"""The HTTP service. The server checks and queues requests, and worker processes restore them."""
