"""What a population says of the future and of the past."""
