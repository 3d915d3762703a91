"""What a library teaches about its own errors."""
