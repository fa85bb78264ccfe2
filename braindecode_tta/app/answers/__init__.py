"""What people have said of the nights in a folder, and all that follows from that."""
