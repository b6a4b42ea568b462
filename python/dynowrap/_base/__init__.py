"""What every package needs: checks of arguments, limits, statuses, progress and files."""
