"""What the machine provides: threads, files, memory, LAPACK and the compiler."""
