"""Speed, memory and quality figures. `make bench` runs those of docs/performance.md."""
