"""Problems and what describes them. Nothing here knows a solver or an environment."""
