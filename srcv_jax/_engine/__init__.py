"""The paper's two phases at a fixed budget, their results, and controls on disk."""
