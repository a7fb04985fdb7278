"""What a solve runs on: threads, memory, the compiler and its cache."""
