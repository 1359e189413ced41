"""What every other room may use: arrays, errors, files, threads and safe arithmetic."""
