"""Energy, forces and stress: models, ZBL, and PACE's embeddings."""
