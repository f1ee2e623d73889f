"""Getting compiled programs without waiting: from memory, from the disk, or from another process."""
