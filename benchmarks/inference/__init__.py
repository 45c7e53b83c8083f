"""The speed and memory of whole runs on image decoders: single, batched and distributed."""
