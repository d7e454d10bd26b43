"""From text to terms. Only this layer knows formulaic, and it reads no frame."""
