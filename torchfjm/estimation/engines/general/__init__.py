"""The engine for any model: Fisher's identity gives the gradient, and Louis's the information."""
