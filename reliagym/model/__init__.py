"""The mathematics: problems and what describes them. Nothing here opens a file."""
